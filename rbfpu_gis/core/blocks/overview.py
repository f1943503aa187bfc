"""A thinned copy of a survey, from which a block learns what lies beyond its margin.

*Sites* are the points as they are fitted, that is, after any averaging. A *bin* is a cell of the interpolator's
quadtree whose side is a few times the distance between the sites. The overview holds one site for each bin that has
any. It is the site that the interpolator keeps there when it thins all the sites (see `rbf.stencil`). A large *patch*,
or local fit, as over a lake, takes its distant points from such thinnings. It therefore finds the same points in the
overview as it would in the whole survey.

The overview is stored as pieces of points, in which each point's id is the number of sites in its bin.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..geometry.boxes import box_around, in_bounds, widened
from ..geometry.features import Features
from ..geometry.grid import Bounds
from ..rbf.calibration import frame_holding
from ..rbf.sites import Frame, Sites, cell_keys, z_order
from .settings import MapSettings
from .store import Piece, Store, joined

#: The least side of a bin, in distances between the sites. Larger bins give a smaller overview, but wider margins.
_BIN_SPACINGS = 4.0


@dataclass(frozen=True)
class Bins:
    """The bins of a survey: the squares that result when the `frame` is halved `level` times along each axis.

    `finest_level` is the level of the smallest squares by which the interpolator thins the sites.
    """

    frame: Frame
    level: int
    finest_level: int

    @classmethod
    def of(cls, settings: MapSettings, bounds: Bounds) -> Bins:
        """Return the bins of a survey within the `bounds`."""
        if settings.calibration is None:
            raise ValueError("Only a survey has bins.")
        box = np.reshape(bounds, (2, 2))
        shared = settings.calibration.holding(box)
        spacing = max(settings.square, min(settings.spacing.least, settings.length))
        level = min(shared.finest_level, math.floor(math.log2(shared.length / (_BIN_SPACINGS * spacing))))
        return cls(frame_holding(np.array(shared.origin), shared.length, box), max(0, level), shared.finest_level)

    @property
    def side(self) -> float:
        """The side of a bin."""
        return self.frame.length * 2.0**-self.level

    def keys(self, xy: np.ndarray) -> np.ndarray:
        """Return the Z-order key (k,) of the bin in which each of the points `xy` (k, 2) lies."""
        return cell_keys(z_order(self.frame.to_unit(xy)), 2, self.level)

    def centres(self, xy: np.ndarray) -> np.ndarray:
        """Return the centre (k, 2) of the bin in which each of the points `xy` (k, 2) lies."""
        index = np.clip(np.floor(self.frame.to_unit(xy) * 2.0**self.level), 0, 2**self.level - 1)
        return self.frame.origin + (index + 0.5) * self.side


@dataclass(frozen=True)
class OverviewPart:
    """The overview of one block, as a `piece`, and the `lowest` and the `highest` of all the block's sites."""

    piece: Piece
    lowest: float
    highest: float


def write_overview(store: Store, bins: Bins, square: float, block: Bounds, path: Path) -> OverviewPart | None:
    """Store the overview of the bins whose centres lie in the `block`, unless they are empty.

    `square` is the side of the squares in which points are averaged, or 0.
    """
    # The shift keeps a centre that lies on an edge from counting in both blocks.
    own = box_around(np.add(block, bins.side / 1024))
    layers = store.points(widened(block, bins.side + square), square)
    if not layers:
        return None
    points = joined(layers)
    xyz = points.xyz
    # `Sites.merge` reorders the points. Their row numbers go in as its variance factors, to be read back afterwards.
    sites = Sites.merge(bins.frame.to_unit(xyz[:, :2]), xyz[:, 2], variance_factors=np.arange(len(xyz)))
    kept = np.arange(len(sites.values))
    for level in range(bins.finest_level, bins.level - 1, -1):
        kept = sites.thin(kept, level)
    keys = cell_keys(sites.codes, 2, bins.level)
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    rows = np.asarray(sites.variance_factors)[kept]
    x, y = bins.centres(xyz[rows, :2]).T
    is_own = in_bounds(x, y, own)
    if not is_own.any():
        return None
    counts, rows = np.diff(starts, append=len(keys))[is_own], rows[is_own]
    layer = Features(
        "the overview",
        np.column_stack([xyz[rows, :2], sites.values[kept[is_own]]]),
        counts,
        role="points",
        errors=None if points.errors is None else points.errors[rows],
    )
    lowest, highest = (extreme.reduceat(sites.values, starts)[is_own] for extreme in (np.minimum, np.maximum))
    return OverviewPart(Piece.write(layer, path), float(lowest.min()), float(highest.max()))
