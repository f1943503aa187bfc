"""Making a DEM block by block through a temporary folder, for a seamless batch and for a large `dem` alike.

`size` decides whether to, `index` reads the inputs into the folder, and `prepare` settles what the blocks share. The
method is in `core.blocks`.
"""
