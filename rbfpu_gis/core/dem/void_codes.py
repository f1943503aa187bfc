"""Finding the values that mark a raster's voids, though it does not declare them as nodata.

Such a value is a *code*. A raster is *smeared* if it was resampled with its codes as heights, so that each void has a
rim of cells that lie part of the way to the code. The *ground* is the range of the other heights.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # scipy.ndimage loads on first use, which spares most jobs its import time

from ..ingest.heights.numerals import AMBIGUOUS_CODES, COMMON_CODES, LARGE_CODES

#: The codes of many DEMs, which are never taken for heights.
USUAL_CODES = (-9999, -32767, -32768, -99999)
#: A value beyond this size is no height either. Such are the limits of float32, which many programs use for nodata.
HUGE = 1e30
#: The width in cells of the rim that is removed from the voids of a smeared raster. Cubic resampling reaches so far.
RIM = 2
#: Other codes, which count only if they lie farther from the ground than its relief, and than `_LEAST_GAP`.
_OTHER_CODES = (0, -1, -500, -1000, *COMMON_CODES, *LARGE_CODES, *AMBIGUOUS_CODES)
#: With a smaller gap, the sea at zero below a plateau would be a void.
_LEAST_GAP = 50.0
#: A step of this height from one cell to the next is no terrain. Any value that recurs so far off is a code too.
_WALL = 1000.0


@dataclass(frozen=True)
class VoidCodes:
    """The `codes` of a raster as it stores them. If it `is_smeared`, its heights lie between `low` and `high`."""

    codes: tuple[float, ...] = USUAL_CODES
    is_smeared: bool = False
    low: float = -np.inf
    high: float = np.inf

    @classmethod
    def of(cls, tiles: Sequence[np.ndarray], scale: float, offset: float) -> VoidCodes:
        """Return the codes of a raster with this `scale` and `offset`, from the heights of some of its `tiles`."""

        def is_code(z: np.ndarray, codes: Sequence[float]) -> np.ndarray:
            return np.isin(z, np.array([code * scale + offset for code in codes], z.dtype))

        z = np.concatenate([tile[:: 1 + len(tile) // 128].ravel() for tile in tiles])
        z = z[(np.abs(z) < HUGE) & ~is_code(z, USUAL_CODES)]
        if not len(z):
            return cls()
        # Every code is a value at one end of the heights, or beyond it.
        ends = [(float(end) - offset) / scale for end in (z.min(), z.max()) if np.count_nonzero(z == end) > 3]
        ground = z[~is_code(z, (*_OTHER_CODES, *ends))]
        if not len(ground):
            return cls()
        usual = np.quantile(ground, [0.1, 0.9])
        margin = _WALL + 2 * float(np.ptp(usual))
        low, high = float(usual[0] - margin), float(usual[1] + margin)
        ground = ground[(ground >= low) & (ground <= high)]
        least, greatest, codes = float(ground.min()), float(ground.max()), list[float](USUAL_CODES)
        for code in dict.fromkeys((*_OTHER_CODES, *ends)):
            height = code * scale + offset
            # The other tiles may have ground at a height that these do not show.
            is_evident = code <= -999 or code > 30_000 or bool(z.min() <= height <= z.max())
            gap = max(least - height, height - greatest)
            if is_evident and gap > max(greatest - least, _LEAST_GAP if code in _OTHER_CODES else _WALL):
                codes.append(code)
        found = cls(tuple(dict.fromkeys(codes)), True, low, high)
        known = (np.where((np.abs(tile) < HUGE) & ~is_code(tile, codes), tile, np.nan) for tile in tiles)
        return found if any(found.impossible(tile).any() for tile in known) else cls(found.codes)

    def impossible(self, z: np.ndarray) -> np.ndarray:
        """Return a mask of the cells, with NaN for voids, that lie far from the ground and at a wall."""
        is_far = (z < self.low) | (z > self.high)
        if not is_far.any():
            return is_far
        highest = scipy.ndimage.maximum_filter(np.nan_to_num(z, nan=-np.inf), 2 * RIM + 1)
        lowest = scipy.ndimage.minimum_filter(np.nan_to_num(z, nan=np.inf), 2 * RIM + 1)
        return is_far & (np.maximum(highest - z, z - lowest, where=is_far, out=np.zeros_like(z)) > _WALL)

    def without_rims(self, z: np.ndarray) -> np.ndarray:
        """Return the heights of a smeared raster with its voids widened. The outer 2 x `RIM` cells are not final."""
        return np.where(scipy.ndimage.maximum_filter(np.isnan(z) | self.impossible(z), 2 * RIM + 1), np.nan, z)
