"""From layers as they were read to one data set with heights, in the DEM's CRS."""
