"""Reading and writing files. Nothing here may be imported inside QGIS, which has its own GDAL and PROJ."""
