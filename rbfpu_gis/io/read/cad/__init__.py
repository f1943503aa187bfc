"""Exchange formats of CAD and surveying: DXF drawings and LandXML.

`drawing` says which entities of a DXF are data, and `dxf_entities` reads the drawings that GDAL would misread.
`landxml_document` parses a LandXML file, and `landxml` turns its surfaces and points into layers.
"""
