"""Turning layers as they were read into one data set with heights, in the DEM's CRS."""
