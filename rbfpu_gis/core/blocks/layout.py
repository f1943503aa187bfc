"""Cutting a map into blocks: rectangles that are fitted one at a time.

A square is halved again and again, across its longer side, until each part is small enough and holds few enough
vertices. The square is kept in the map's settings, and is only ever doubled if the map outgrows it, so the blocks stay
where they are when the map gains a sheet.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..geometry.boxes import boxes_meet, in_bounds, longer_side, widened
from ..geometry.grid import Bounds
from ..rbf.calibration import frame_holding

if TYPE_CHECKING:
    from .settings import MapSettings
    from .store import Store

#: The widest overlap of a block of sparse contours, as a fraction of its shorter side.
_MAX_OVERLAP = 0.2


class Block(NamedTuple):
    """A block's `bounds`, and the distance by which its fit reaches into its neighbours, its `overlap`."""

    bounds: Bounds
    overlap: float

    @property
    def window(self) -> Bounds:
        """The box that the block's heights are computed for. It is on the map, unlike a `grid.Window` of cells."""
        return widened(self.bounds, self.overlap)


def blocks_over(bounds: Bounds, store: Store, settings: MapSettings, longest: float) -> list[Block]:
    """Return the blocks that meet the `bounds`, with sides of at most `longest`. Neighbours tend to be consecutive."""
    # Each row is a sampled vertex's x and y, and the number of vertices and the length of lines that it stands for.
    samples = np.concatenate(
        [
            np.hstack([piece.sample[:, :2], np.full((count, 2), (piece.vertices / count, piece.length / count))])
            for piece in store.pieces
            if (count := len(piece.sample))
        ]
    )

    def split(box: Bounds, near: np.ndarray) -> Iterator[Block]:
        if not boxes_meet(box, bounds):
            return
        near, side = near[in_bounds(near[:, 0], near[:, 1], box)], longer_side(box)
        vertices, length = near[:, 2:].sum(axis=0).tolist()
        is_crowded = vertices > settings.block_vertices and side > 2 * settings.block_sides[0]
        if not is_crowded and side <= min(longest, 1.001 * settings.length):
            yield Block(box, _overlap(box, length, settings))
            return
        for half in _halves(box):
            yield from split(half, near)

    frame = frame_holding(np.array(settings.origin), settings.length, np.reshape(bounds, (2, 2)))
    west, south = frame.origin.tolist()
    return list(split((west, south, west + frame.length, south + frame.length), samples))


def _overlap(box: Bounds, length: float, settings: MapSettings) -> float:
    """Return the overlap of a block that holds this `length` of lines. All the blocks of a survey have the same.

    Where contours are sparse, neighbouring blocks differ more and over longer distances, so they need a wider blend.
    """
    if settings.calibration is not None:
        return settings.overlap
    width, height = box[2] - box[0], box[3] - box[1]
    sparseness = width * height / (length * settings.spacing.gap) if length else np.inf
    return max(settings.overlap, min(sparseness * settings.overlap, _MAX_OVERLAP * min(width, height)))


def _halves(block: Bounds) -> tuple[Bounds, Bounds]:
    """Return the west and east halves of a square, or the north and south halves of a box that is twice as tall."""
    west, south, east, north = block
    if north - south > 1.5 * (east - west):
        return (west, (south + north) / 2, east, north), (west, south, east, (south + north) / 2)
    return (west, south, (west + east) / 2, north), ((west + east) / 2, south, east, north)
