"""Testing a DEM that exists already, as a raster in any CRS, against checkpoints."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..dem.stored import StoredDem, require_heights
from ..geometry.features import Features
from ..runtime.feedback import SILENT, Feedback
from ..runtime.notices import due_notices
from .scores import Validation
from .tables import CHECKPOINT_INTERPRETATION, checkpoint_warnings, table_of, validation_of

__all__ = ["METHOD", "StoredDem", "require_heights", "validate_stored"]

#: The name under which the figures of a stored DEM appear, in place of a method's.
METHOD = "raster"


def validate_stored(dem: StoredDem, checkpoints: Sequence[Features], feedback: Feedback = SILENT) -> Validation:
    """Test the `dem` against `checkpoints` in its own CRS. Raises `InputError` if none of them lies on it."""
    columns = table_of(checkpoints)
    z = dem.heights(np.column_stack([columns["x"], columns["y"]]), feedback)
    columns |= {f"dem_{METHOD}": z, f"sigma_{METHOD}": np.full(len(z), np.nan)}
    cell = float(min(dem.cell_lengths()))
    notices = due_notices((caveat for layer in checkpoints for caveat in layer.caveats), cell)
    notices += checkpoint_warnings(columns, (), dem.grid)
    notices += dem.nodata_notices()
    names = ", ".join(dict.fromkeys(layer.name for layer in checkpoints))
    description = f"The DEM {dem.name} was compared with the checkpoints in {names}."
    return validation_of(columns, METHOD, "checkpoints", description, CHECKPOINT_INTERPRETATION, notices)
