"""The functions on lines that the report imports from here. They are defined in `geometry.features`."""

from ...geometry.features import densified, line_lengths, line_of_vertex

__all__ = ["densified", "line_lengths", "line_of_vertex"]
