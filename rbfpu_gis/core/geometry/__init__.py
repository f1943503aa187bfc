"""Points, lines, polygons, scan lines and the raster grid, as plain arrays."""
