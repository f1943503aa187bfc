"""Linear interpolation on a triangulated irregular network (TIN), the baseline with which validation compares a DEM."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import QhullError

from ..geometry.features import Features, densified, line_lengths
from ..runtime.errors import InputError


def tin_heights(layers: Sequence[Features], xy: np.ndarray) -> np.ndarray:
    """Return the heights at the (k, 2) points `xy` on the Delaunay triangulation of `layers`, or NaN outside it.

    Long segments of lines get more vertices, so that the triangles follow the lines. Heights at one position are
    averaged.
    """
    lines = [layer for layer in layers if layer.offsets is not None]
    step = sum(line_lengths(layer).sum() for layer in lines) / max(1, sum(len(layer.xyz) for layer in lines))
    xyz = np.concatenate([densified(layer, step).xyz for layer in layers])
    positions, index = np.unique(xyz[:, 0] + 1j * xyz[:, 1], return_inverse=True)
    z = np.bincount(index, xyz[:, 2]) / np.bincount(index)
    sites = np.column_stack([positions.real, positions.imag])
    origin = sites[len(sites) // 2].copy()  # Qhull loses points if their coordinates are in the millions.
    try:
        return LinearNDInterpolator(sites - origin, z)(xy - origin)
    except (QhullError, ValueError):
        raise InputError("A TIN needs three points that are not in a line.") from None
