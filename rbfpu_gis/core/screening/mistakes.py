"""The slip that would explain why some heights differ from the ground: a unit, a sign, or a vertical datum."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..runtime.messages import Message, as_height

#: A mistake is suspected if correcting it brings the heights this many times nearer to the ground.
_GAIN = 4.0
#: The factors by which heights may need to be multiplied, and what each says of them and of the other data.
_SCALES = {
    0.3048: "to be in feet, and {other} in metres",
    1 / 0.3048: "to be in metres, and {other} in feet",
    -1.0: "to be depths, and {other} heights, or the other way round: they differ in sign",
    -0.3048: "to be depths in feet, and {other} heights in metres",
    0.01: "to be in centimetres, and {other} in metres",
    100.0: "to be in metres, and {other} in centimetres",
    0.001: "to be in millimetres, and {other} in metres",
}


@dataclass(frozen=True)
class Mistake:
    """Heights that need to be multiplied by a `scale`, or else to have a `shift` added."""

    scale: float = 1.0
    shift: float = 0.0

    def meaning(self, other: str) -> str:
        """Return what follows "the heights seem" in a sentence. `other` names the data that gives the ground."""
        if self.scale != 1:
            return _SCALES[self.scale].format(other=other)
        gap = as_height(abs(self.shift), ".3g")
        return Message("to be on another vertical datum than {other}, {gap} apart", other=other, gap=gap)


def likely_mistake(z: np.ndarray, ground: np.ndarray) -> Mistake | None:
    """Return the mistake that explains most of the differences of the heights `z` from the `ground`, if one does."""

    def size_of(differences: np.ndarray) -> float:
        return float(np.hypot(np.median(differences), scatter_of(differences)))

    size, scatter = size_of(z - ground), scatter_of(z - ground)
    scale = min(_SCALES, key=lambda scale: size_of(scale * z - ground))
    # On high ground a datum can pass for a scale, but only a wrong scale makes the differences follow the relief.
    is_nearer = _GAIN * size_of(scale * z - ground) < min(size, size_of(ground))
    if is_nearer and scatter_of(scale * z - ground) <= _GAIN * scatter:
        return Mistake(scale=scale)
    return Mistake(shift=float(np.median(ground - z))) if _GAIN * scatter < size else None


def scatter_of(values: np.ndarray) -> float:
    """Return the standard deviation of the `values`, from their median absolute deviation, which ignores blunders."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))
