"""Linear interpolation on a triangulated irregular network (TIN), the baseline with which validation compares a DEM."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import QhullError

from ..geometry.features import Features, densified, keep_vertices, line_lengths
from ..geometry.lines import Lines
from ..geometry.triangles import Triangles
from ..runtime.errors import InputError


def tin_heights(layers: Sequence[Features], xy: np.ndarray, water_level: float = 0.0) -> np.ndarray:
    """Return the heights at the (k, 2) points `xy` on the Delaunay triangulation of `layers`, or NaN outside it.

    Shorelines lie at the `water_level`. Cliffs and vertices without a height are left out. A TIN among the layers keeps
    its own triangles, and the rest is joined to its outer edges.
    """
    faces = Lines.concatenate([layer.as_lines() for layer in layers if layer.role == "tin"])
    layers = [
        layer.with_lines(layer.as_lines().at_height(water_level)) if layer.role == "shoreline" else layer
        for layer in layers
        if layer.role not in ("tin", "cliffs", "sinks")
    ]
    layers = [keep_vertices(layer, ~np.isnan(layer.xyz[:, 2])) for layer in layers]
    if not len(faces):
        return _delaunay_heights(layers, xy)
    given = Triangles(faces)
    z, edges = given.heights(xy), given.outer_edges()
    layers = [keep_vertices(layer, np.isnan(given.heights(layer.xyz[:, :2]))) for layer in layers]
    around = _delaunay_heights([*layers, Features("", edges.xyz, edges.origins, edges.offsets)], xy)
    return np.where(np.isnan(z), around, z)


def _delaunay_heights(layers: Sequence[Features], xy: np.ndarray) -> np.ndarray:
    """Return `tin_heights` for layers of plain points and lines.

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
