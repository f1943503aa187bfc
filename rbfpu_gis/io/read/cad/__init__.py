"""Exchange formats of CAD and surveying: DXF drawings and LandXML.

`drawing` reads the entities of a DXF that are data, and `landxml` the surfaces and points of a LandXML file.
"""
