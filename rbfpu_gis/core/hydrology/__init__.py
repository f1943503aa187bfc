"""Where water goes: the network of streams, and the drainage of a raster."""
