"""The steps of a job, from its inputs to its outputs, for the command, Python, batches and QGIS alike.

`run` has the steps in order: `read`, `fit`, and `write`. A large map is read into an `index` of temporary files, and
fitted in `blocks` by `workers`. A `host` supplies what needs a library: files, coordinate systems and any cluster. So
all of this runs on QGIS's own Python, with NumPy and SciPy alone.
"""
