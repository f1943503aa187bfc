"""What the dialog calls each parameter, and the shared code's messages in those terms."""

from __future__ import annotations

import re
from collections.abc import Mapping

from rbfpu_gis.core.runtime.messages import Mention, Message, Unit, message_of

LABELS = {
    "INPUT": "Contours or points",
    "Z_FIELD": "Height field",
    "SPOT_HEIGHTS": "Spot heights",
    "SPOT_HEIGHTS_Z_FIELD": "Height field of the spot heights",
    "BREAKLINES": "Breaklines",
    "BREAKLINES_Z_FIELD": "Height field of the breaklines",
    "CLIFFS": "Cliffs",
    "CLIFFS_Z_FIELD": "Height field of the cliffs",
    "STREAMS": "Streams",
    "STREAMS_Z_FIELD": "Height field of the streams",
    "DRAINAGE": "Clear false sinks",
    "SINKS": "Sinks to keep",
    "SINKS_Z_FIELD": "Height field of the sinks",
    "SHORELINE": "Shoreline",
    "WATER_LEVEL": "Water level of the shoreline",
    "INPUTS": "More layers",
    "LAKES": "Lakes",
    "LAKES_Z_FIELD": "Water level field of the lakes",
    "BOUNDARY": "Boundary",
    "CHECKPOINTS": "Checkpoints",
    "CHECKPOINT_Z_FIELD": "Height field of the checkpoints",
    "CHECKPOINT_CRS": "CRS of the checkpoints",
    "CHECKPOINT_DEPTH": "Checkpoints are depths",
    "CHECKPOINT_Z_SCALE": "Height scale of the checkpoints",
    "CHECKPOINT_Z_OFFSET": "Height offset of the checkpoints",
    "USE_Z": "Take heights from the geometry's Z",
    "DEPTH": "Values are depths",
    "Z_SCALE": "Height scale",
    "Z_OFFSET": "Height offset",
    "Z_MIN": "Least height",
    "Z_MAX": "Greatest height",
    "NODATA": "Values that mean no height",
    "BAND": "Band of the existing DEM",
    "DECIMAL": "Decimal mark",
    "SOURCE_CRS": "CRS of the inputs",
    "LOCAL_GRID": "Inputs are on a site grid",
    "TARGET_CRS": "CRS of the DEM",
    "RESOLUTION": "Cell size",
    "EXTENT": "Extent",
    "LIKE": "Match this raster's grid",
    "MAX_DISTANCE": "Greatest distance from data",
    "EXTRAPOLATE": "Fill beyond the data",
    "HULL": "Outline of the data",
    "CONTOURS": "Treat as contours",
    "DROP_BLUNDERS": "Leave out likely blunders",
    "REFINE": "Learned correction between contours",
    "METHOD": "Method",
    "KERNEL": "Kernel",
    "SMOOTHING": "Smoothing",
    "SHAPE": "Shape parameter",
    "RADIUS_FACTOR": "Radius factor h",
    "RADIUS_COUNT": "Radii per patch P",
    "SHAPE_COUNT": "Shapes per patch Q",
    "SHAPE_MIN": "Least shape parameter",
    "SHAPE_MAX": "Greatest shape parameter",
    "THREADS": "Threads",
    "HOLDOUT": "Hold out",
    "BLOCK_SIZE": "Block size",
    "SEED": "Seed",
    "COMPARE": "Compare the methods",
    "DEM": "DEM to test",
    "BASE": "Existing DEM to update",
    "REPLACE": "Cut out and refill",
    "OUTPUT": "DEM",
    "UNCERTAINTY": "Standard error",
    "HILLSHADE": "Hillshade",
    "SLOPE": "Slope",
    "ASPECT": "Aspect",
    "CURVATURE": "Curvature",
    "Z_FACTOR": "Z-factor",
    "CONTOUR_LINES": "Contour lines",
    "INTERVAL": "Interval of the contour lines",
    "PATCHES": "Patches",
    "RESIDUALS": "Residuals",
    "REPORT": "Report",
    "WARNINGS": "Places of the warnings",
}
#: The parameters that are distances on the map, and the words for their unit, which the dialog replaces by its name.
LENGTHS, IN_MAP_UNITS = ("RESOLUTION", "MAX_DISTANCE", "BLOCK_SIZE"), "in map units"
#: The parameters that are in the unit of the DEM's heights, which is not known before the layers are read.
_HEIGHTS = ("WATER_LEVEL", "Z_OFFSET", "Z_MIN", "Z_MAX", "SMOOTHING", "INTERVAL", "CHECKPOINT_Z_OFFSET")
#: What the legend calls the warnings of each code, where the code itself would not do.
WARNING_TITLES = {
    "blunder": "Likely blunder",
    "conflict": "Two heights at one place",
    "contour_height": "Contour with a doubtful height",
    "crossing": "Contours that cross",
    "far_from_data": "Far from any data",
    "heights_disagree": "Height that the other data contradicts",
    "lost_fix": "No GPS position",
    "missed_data": "Data that the DEM misses",
    "overruled": "Data that is overruled",
    "sink": "Hollow that was kept",
    "skipped": "Skipped feature",
    "strays": "Far from the other data",
    "stream_conflict": "Stream that would climb",
}

#: The parameters that are not named as their option is, by the option's key.
_PARAMETERS = {"crs": "TARGET_CRS", "bounds": "EXTENT", "input": "INPUTS"}
#: The command's "--input's depth=yes", which reads badly with a label in place of the flag.
_ROW_SETTING = re.compile(rf"(“{LABELS['INPUTS']}”)'s ([\w-]+(?:=[\w:]+)?)")
_SWAPPED = "a copy made with the toolbox's “Swap X and Y coordinates”"
#: The words for options, some with a value, that are not simply one parameter of the dialog.
_PHRASES = {
    "validate": "“Validate DEM”",
    "z_field Z": f"“{LABELS['USE_Z']}”",
    "source_crs local": f"“{LABELS['LOCAL_GRID']}”",
    "shape_range": f"“{LABELS['SHAPE_MIN']}” and “{LABELS['SHAPE_MAX']}”",
    "z_range": f"“{LABELS['Z_MIN']}” and “{LABELS['Z_MAX']}”",
    "columns yxz": _SWAPPED,
    "columns": _SWAPPED,
    "checkpoint_columns": "the toolbox's “Swap X and Y coordinates”",
    "encoding": "the encoding in the layer's properties",
    "where": "a filter on the layer",
}
#: The options that a message about the checkpoints names instead of the inputs'. One site grid serves both.
CHECKPOINT_KEYS = {
    "source_crs": "checkpoint_crs",
    "source_crs local": "source_crs local",
    "depth": "checkpoint_depth",
    "z_scale": "checkpoint_z_scale",
    "z_offset": "checkpoint_z_offset",
}


def label_with_unit(name: str) -> str:
    """The label of a parameter, followed by its unit if it has one."""
    unit = IN_MAP_UNITS if name in LENGTHS else "in the unit of the heights" if name in _HEIGHTS else None
    return f"{LABELS[name]}, {unit}" if unit else LABELS[name]


def in_dialog_terms(source: object, units: Mapping[str, str] | None = None) -> str:
    """The text of a message, an error or a notice, with each option that it names called as the dialog calls it.

    `units` has the symbols that follow a "length" and a "height", if they are known.
    """

    def word(mention: Mention) -> str:
        if isinstance(mention, Unit):
            return f" {units[mention.key]}" if units else ""
        return _label(mention)

    return _ROW_SETTING.sub(r"\2 in \1", message_of(source).worded(word))


def for_layer(source: object, field: str | None) -> Message:
    """The message of `source` about one layer, naming that layer's parameter `field` as the height field."""
    return message_of(source).renamed({"z_field": (field or "Z_FIELD").lower(), "z_field Z": "z_field Z"})


def _label(mention: Mention) -> str:
    if phrase := _PHRASES.get(mention.key_and_value):
        return phrase
    name = _PARAMETERS.get(mention.key, mention.key.upper())
    if name not in LABELS:
        return str(mention)
    return f"“{LABELS[name]}” {mention.value}" if mention.value else f"“{LABELS[name]}”"
