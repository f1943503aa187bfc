"""Cutting a map into blocks: rectangles that are fitted one at a time.

A square is halved again and again, across its longer side, until each part is small enough and holds few enough
vertices. The square comes from the map's settings and not from its extent, so the blocks stay where they are when the
map gains a sheet.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..geometry.boxes import boxes_meet, in_bounds, longer_side
from ..geometry.grid import Bounds
from ..rbf.calibration import frame_holding
from .settings import MapSettings
from .store import Store

#: A block is not halved for its number of vertices if its longer side is under this many times the blocks' overlap.
_MIN_SIDE = 8


def blocks_over(bounds: Bounds, store: Store, settings: MapSettings, longest: float) -> list[Bounds]:
    """Return the blocks that meet the `bounds`, with sides of at most `longest`. Neighbours tend to be consecutive."""
    sampled = [piece for piece in store.pieces if len(piece.sample)]
    # Each row is a vertex's x and y, and the number of vertices that it stands for.
    vertices = np.concatenate(
        [np.insert(piece.sample[:, :2], 2, piece.vertices / len(piece.sample), axis=1) for piece in sampled]
    )

    def split(block: Bounds, near: np.ndarray) -> Iterator[Bounds]:
        if not boxes_meet(block, bounds):
            return
        near, side = near[in_bounds(near[:, 0], near[:, 1], block)], longer_side(block)
        is_crowded = near[:, 2].sum() > settings.block_vertices and side > _MIN_SIDE * settings.overlap
        if not is_crowded and side <= min(longest, 1.001 * settings.length):
            yield block
            return
        for half in _halves(block):
            yield from split(half, near)

    frame = frame_holding(np.array(settings.origin), settings.length, np.reshape(bounds, (2, 2)))
    west, south = frame.origin.tolist()
    return list(split((west, south, west + frame.length, south + frame.length), vertices))


def _halves(block: Bounds) -> tuple[Bounds, Bounds]:
    """Return the two halves of a square, side by side, or the two squares that make up one such half."""
    west, south, east, north = block
    if north - south > 1.5 * (east - west):
        return (west, (south + north) / 2, east, north), (west, south, east, (south + north) / 2)
    return (west, south, (west + east) / 2, north), ((west + east) / 2, south, east, north)
