"""The cells that a stream network crosses, and the last small changes that make them fall all the way.

The surface has been shaped to the streams already. But cell centres lie beside a stream and not on it, so their heights
still rise here and there. The *corridor* is the crossed cells together with their banks.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..geometry.grid import Window
from ..geometry.lines import Lines
from ..runtime.arrays import ranges
from .basins import highest_downstream, running_minimum
from .breach import bank_lowering, offsets_within

#: The distance, in cells, at which a change to a crossed cell has faded out. More is smoother, but moves more ground.
_BANK_RADIUS = 2.5
#: A tiny shift in columns and rows. Lines are moved by it both ways, so that along a border between cells, or through a
#: corner, they cross the cells on both sides, and rounding has no say.
_NUDGE = np.array([1e-6, 0.37e-6, 0.0])


class StreamCells:
    """The corridor of a `network`, as `Constraint.stream_network` describes it, given in columns and rows of `grid`.

    The corridor goes on beyond the grid wherever water comes from there, so the grid's extent changes no height.

    Attributes
    ----------
    rows, cols : (n,) int
        The cells of the corridor, row by row. They may be negative.
    """

    def __init__(self, network: Lines, grid: Window) -> None:
        network = network.take(_reaching(network, grid))
        xyz, line = _pieces(Lines.concatenate([replace(network, xyz=network.xyz + way * _NUDGE) for way in (1, -1)]))
        col_row = np.floor(xyz[:, :2]).astype(np.int64)
        corner = col_row.min(axis=0, initial=0) - int(_BANK_RADIUS)
        self._width = int(col_row[:, 0].max(initial=0) - corner[0] + _BANK_RADIUS + 1)
        self._crossed, visits = np.unique((col_row - corner) @ (1, self._width), return_inverse=True)
        follows = np.flatnonzero(np.diff(line) == 0)
        links = np.unique(visits[follows] * len(self._crossed) + visits[follows + 1])
        self._tails, self._heads = np.divmod(links, max(1, len(self._crossed)))
        self._profile = np.full(len(self._crossed), -np.inf)
        np.maximum.at(self._profile, visits, xyz[:, 2])
        steps = offsets_within(_BANK_RADIUS, self._width)[0]
        keys = np.sort((steps[:, None] + self._crossed).ravel(), kind="stable")
        self._keys = keys[np.diff(keys, prepend=-1) > 0]
        self.rows, self.cols = self._keys // self._width + corner[1], self._keys % self._width + corner[0]

    def descending(self, z: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """Return the corridor's heights `z` (n,) changed so that no stream climbs. Water passes through NaN.

        The `fixed` (n,) cells, those of lakes and TINs, stay as they are. A stream is raised only to reach one of them.
        """
        z, crossed = z.astype(float), self._locate(self._crossed)
        own = z[crossed]
        is_fixed = fixed[crossed] & ~np.isnan(own)
        least = highest_downstream(
            np.where(is_fixed, np.minimum(own, self._profile), -np.inf), self._tails, self._heads
        )
        start = np.where(np.isnan(own), np.inf, np.where(is_fixed, own, np.maximum(own, least)))
        heights = running_minimum(start, self._tails, self._heads, fixed=is_fixed)
        result = z.copy()
        for sign in (1, -1):
            moved = sign * own > sign * heights
            radii = np.full(np.count_nonzero(moved), _BANK_RADIUS)
            cells = self._crossed[moved]
            result -= sign * bank_lowering(sign * z, cells, sign * heights[moved], radii, self._width, self._locate)
        result[crossed] = heights
        return np.where(fixed | np.isnan(z), z, result)

    def _locate(self, keys: np.ndarray) -> np.ndarray:
        """Return the positions in the corridor of the cells with these flat indices."""
        return np.searchsorted(self._keys, keys)


def _reaching(network: Lines, grid: Window) -> np.ndarray:
    """Return which reaches, given in columns and rows, come near the `grid` or lead to one that does."""
    if not len(network):
        return np.zeros(0, bool)
    low, high = (extreme.reduceat(network.xyz[:, :2], network.first) for extreme in (np.minimum, np.maximum))
    margin = 2 * _BANK_RADIUS
    is_near = ((high > -margin) & (low < np.add((grid.cols, grid.rows), margin))).all(axis=1)
    ends = network.xyz[np.concatenate([network.first, network.last])]
    nodes = np.unique(ends[:, 0] + 1j * ends[:, 1], return_inverse=True)[1].reshape(2, -1)
    starts_near = np.bincount(nodes[0], is_near, nodes.max() + 1)
    return is_near | (highest_downstream(starts_near, *nodes)[nodes[1]] > 0)


def _pieces(network: Lines) -> tuple[np.ndarray, np.ndarray]:
    """Return points (k, 3) in order along the reaches, at least one in each cell that they cross, and their reach (k,).

    The reaches are given in columns and rows. The points are their ends, and the middles of the pieces into which the
    borders of the cells cut their segments.
    """
    start, segments = network.xyz[network.segments], np.arange(len(network.segments))
    step = network.xyz[network.segments + 1] - start
    owners, cuts = [segments, segments], [np.zeros(len(segments)), np.ones(len(segments))]
    for axis in (0, 1):
        low, high = np.floor(np.sort([start[:, axis], start[:, axis] + step[:, axis]], axis=0)).astype(np.int64)
        owners.append(owner := np.repeat(segments, high - low))
        cuts.append((ranges(low + 1, high - low) - start[owner, axis]) / step[owner, axis])
    owner, cut = np.concatenate(owners), np.concatenate(cuts)
    order = np.lexsort((cut, owner))
    owner, cut = owner[order], cut[order]
    pieces = np.flatnonzero(np.diff(cut) > 0)
    owner = owner[pieces]
    middles = start[owner] + step[owner] * (cut[pieces] + cut[pieces + 1])[:, None] / 2
    reaches = np.arange(len(network))
    line = np.concatenate([reaches, network.line[network.segments[owner]], reaches])
    order = np.argsort(line, kind="stable")
    return np.concatenate([network.xyz[network.first], middles, network.xyz[network.last]])[order], line[order]
