"""Writers of GeoTIFFs, VRT mosaics and vector layers."""
