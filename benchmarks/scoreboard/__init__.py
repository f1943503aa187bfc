"""Test data with a known truth, and the tools that rbfpu is compared with. benchmarks/accuracy.py runs it.

`cases` samples real DEMs as single layers, and `jobs` as two layers of different kinds. `peers` runs the other tools,
and peers.json stores the RMSE of each, so that scoring rbfpu needs none of them installed.
"""
