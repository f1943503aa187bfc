"""The offset between new data and the DEM that it updates, and what it says of their datums and units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..runtime.messages import Message, as_height
from ..runtime.notices import Notice
from .stored import StoredDem

#: An offset looks like a datum if it is at least this many metres. Less is within the error of many DEMs.
_DATUM_METRES = 1.0
#: It must also be this many times the scatter. Ground that was dug or heaped has moved unevenly.
_DATUM_SCATTERS = 2.0
#: A scale is suspected if it brings the heights this many times nearer to the base's.
_SCALE_GAIN = 5.0
#: The factors by which new heights may need to be multiplied, and what each means.
_SCALES = {
    0.3048: "in feet, and the base in metres",
    1 / 0.3048: "in metres, and the base in feet",
    -1.0: "depths, and the base heights, or the other way round",
    -0.3048: "depths in feet, and the base heights in metres",
    0.01: "in centimetres, and the base in metres",
    100.0: "in metres, and the base in centimetres",
    0.001: "in millimetres, and the base in metres",
}


@dataclass(frozen=True)
class Offset:
    """The `median` of new heights less the base's, their robust standard deviation `scatter`, and their `count`."""

    median: float
    scatter: float
    count: int

    @classmethod
    def between(cls, new: np.ndarray, base: np.ndarray) -> Offset:
        median = float(np.median(new - base))
        return cls(median, 1.4826 * float(np.median(np.abs(new - base - median))), len(new))

    @property
    def size(self) -> float:
        """The usual size of the differences."""
        return float(np.hypot(self.median, self.scatter))


def offset_notice(dem: StoredDem, new: np.ndarray, base: np.ndarray) -> Notice:
    """Return the notice on the `new` heights against the heights `base` that the `dem` has at the same places."""
    name, metres = dem.name, dem.height_system.metres or 1.0
    if not len(new):
        message = f"{name} has no heights where the new data is, so their offset is unknown. Check the CRS of each."
        return Notice("base_offset", message)
    offset = Offset.between(new, base)
    text = Message(
        "The new data lies {size} {side} {name} (the median at {count:,} places, with a scatter of {scatter}).",
        size=as_height(abs(offset.median), ".3f"),
        side="below" if offset.median < 0 else "above",
        name=name,
        count=offset.count,
        scatter=as_height(offset.scatter, ".3f"),
    )
    scaled, scale = min(
        ((Offset.between(new * scale, base), scale) for scale in _SCALES), key=lambda pair: pair[0].size
    )
    # On high ground a datum can pass for a scale, but only a wrong scale makes the differences follow the relief.
    if _SCALE_GAIN * scaled.size < offset.size and scaled.scatter <= _SCALE_GAIN * offset.scatter:
        message = Message(
            "{text} That looks like a difference of unit or sign: the data seems to be {meaning}. If so, give "
            "[[z_scale {scale:.6g}]].",
            text=text,
            meaning=_SCALES[scale],
            scale=scale,
        )
        return Notice("base_unit", message)
    if abs(offset.median) >= max(_DATUM_METRES / metres, _DATUM_SCATTERS * offset.scatter):
        message = Message(
            "{text} So even a shift looks like a difference of vertical datum. If the ground has not moved, give "
            "[[z_offset {shift:.3f}]].",
            text=text,
            shift=-offset.median,
        )
        return Notice("base_datum", message)
    return Notice("base_offset", text, warning=False)
