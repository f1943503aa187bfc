"""Finding the heights of a layer as it was read, and building its `Features`. Every reader shares this code.

A reader fills one `RawLayer` per layer, in the layer's own coordinates, and then::

    require_named_field(raw_layers, options.z_field)         # fails if no layer has the field
    readings = [read_heights(raw, options) for raw in raw_layers]
    notices = [notice for reading in readings for notice in reading.notices]
    layers = [features for reading in readings for features in reading.layers]

`ingest.roles.read_layer` calls `read_heights` for a layer that has a role or settings of its own, or may be a TIN.
The features and the notices' places are still in the layer's coordinates; `ingest.reprojection` transforms them.
"""

from .build import Reading, read_heights, read_positions, read_water
from .numerals import parse_numbers
from .raw import RawLayer
from .source import NoHeights, choose_source, require_named_field

__all__ = [
    "NoHeights",
    "RawLayer",
    "Reading",
    "choose_source",
    "parse_numbers",
    "read_heights",
    "read_positions",
    "read_water",
    "require_named_field",
]
