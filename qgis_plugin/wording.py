"""What the dialog calls each parameter, and the shared code's messages in those terms."""

from __future__ import annotations

import re

LABELS = {
    "INPUT": "Contours or points",
    "Z_FIELD": "Height field",
    "SPOT_HEIGHTS": "Spot heights",
    "SPOT_HEIGHTS_Z_FIELD": "Height field of the spot heights",
    "BREAKLINES": "Breaklines",
    "BREAKLINES_Z_FIELD": "Height field of the breaklines",
    "LAKES": "Lakes",
    "LAKES_Z_FIELD": "Water level field of the lakes",
    "BOUNDARY": "Boundary",
    "CHECKPOINTS": "Checkpoints",
    "CHECKPOINT_Z_FIELD": "Height field of the checkpoints",
    "CHECKPOINT_CRS": "CRS of the checkpoints",
    "CHECKPOINT_DEPTH": "Checkpoints are depths",
    "CHECKPOINT_Z_SCALE": "Height scale of the checkpoints",
    "USE_Z": "Take heights from the geometry's Z",
    "DEPTH": "Values are depths",
    "Z_SCALE": "Height scale",
    "NODATA": "Values that mean no height",
    "DECIMAL": "Decimal mark",
    "SOURCE_CRS": "CRS of the inputs",
    "LOCAL_GRID": "Inputs are on a site grid",
    "TARGET_CRS": "CRS of the DEM",
    "RESOLUTION": "Cell size",
    "EXTENT": "Extent",
    "LIKE": "Match this raster's grid",
    "MAX_DISTANCE": "Greatest distance from data",
    "EXTRAPOLATE": "Fill beyond the data",
    "CONTOURS": "Treat as contours",
    "DROP_BLUNDERS": "Leave out likely blunders",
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
    "OUTPUT": "DEM",
    "UNCERTAINTY": "Standard error",
    "PATCHES": "Patches",
    "RESIDUALS": "Residuals",
}

#: The parameters that are not named as their option is.
_RENAMED = {"CRS": "TARGET_CRS", "BOUNDS": "EXTENT"}
_SWAPPED = "a copy made with the toolbox's “Swap X and Y coordinates”"
#: Flags, or flags with a value, that are something other than one parameter's value in the dialog.
_PHRASES = {
    "--z-field Z": f"“{LABELS['USE_Z']}”",
    "--source-crs local": f"“{LABELS['LOCAL_GRID']}”",
    "--shape-range": f"“{LABELS['SHAPE_MIN']}” and “{LABELS['SHAPE_MAX']}”",
    "--columns yxz": _SWAPPED,
    "--columns": _SWAPPED,
    "--checkpoint-columns": "the toolbox's “Swap X and Y coordinates”",
    "--encoding": "the encoding in the layer's properties",
    "--where": "a filter on the layer",
}
_FLAG = re.compile(rf"(?<![\w-])(?:{'|'.join(_PHRASES)}|--[a-z]+(?:-[a-z]+)*)(?![\w-])")
#: The option dataclasses start their complaints with a keyword.
_KEYWORD = re.compile(r"^[a-z_]+(?= (?:must|sets|goes|says) )")


def in_dialog_terms(message: str) -> str:
    """Replace the command line's flags by the dialog's labels."""

    def label(match: re.Match[str]) -> str:
        name = match[0].lstrip("-").replace("-", "_").upper()
        name = _RENAMED.get(name, name)
        flag = match[0] if match[0].startswith("--") else "--" + match[0].replace("_", "-")
        return _PHRASES.get(flag) or (f"“{LABELS[name]}”" if name in LABELS else match[0])

    return _FLAG.sub(label, _KEYWORD.sub(label, message))


def for_layer(message: str, field: str | None) -> str:
    """A message about one layer, with --z-field standing for that layer's parameter `field`."""
    return re.sub(r"--z-field(?! Z\b)", f"“{LABELS[field or 'Z_FIELD']}”", message)


def for_checkpoints(message: str) -> str:
    """A message about the checkpoints, with the flags that apply to them."""
    message = re.sub(r"--source-crs(?! local)", "--checkpoint-crs", message)
    return message.replace("--depth", "--checkpoint-depth").replace("--z-scale", "--checkpoint-z-scale")
