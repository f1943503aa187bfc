"""Geometry as plain arrays: what every reader hands to the terrain code."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Features:
    """The points, or the lines, of one layer, in the DEM's CRS and with finite heights, positive up.

    Attributes
    ----------
    name
        What messages call the layer.
    xyz : (n, 3) float64
        The points, or the vertices of all lines in a row.
    ids : (n,) or (lines,) int
        For each point or line, the feature id or row number that the user can look up.
    offsets : (lines + 1,) int, or None for points
        Line ``i`` is ``xyz[offsets[i]:offsets[i + 1]]``. A polygon's ring is a line that ends where it starts.
    id_label
        What an id is called: "feature", "row" or "point".
    breaklines
        The lines are breaklines even where they are level, and never contours.
    """

    name: str
    xyz: np.ndarray
    ids: np.ndarray
    offsets: np.ndarray | None = None
    id_label: str = "feature"
    breaklines: bool = False

    def vertex_ids(self) -> np.ndarray:
        """The id of each row of `xyz`."""
        return self.ids if self.offsets is None else np.repeat(self.ids, np.diff(self.offsets))

    def select(self, keep: np.ndarray) -> Features:
        """The points or whole lines for which the boolean `keep` is true."""
        rows, offsets = keep, None
        if self.offsets is not None:
            sizes = np.diff(self.offsets)
            rows, offsets = np.repeat(keep, sizes), np.concatenate([[0], np.cumsum(sizes[keep])])
        return Features(self.name, self.xyz[rows], self.ids[keep], offsets, self.id_label, self.breaklines)


@dataclass(frozen=True)
class Polygon:
    """One polygon of a boundary or a lake, in the DEM's CRS.

    Attributes
    ----------
    rings : tuple of (n, 2) float64
        The closed outline, then its holes.
    height
        A lake's own water level, if it has one.
    """

    rings: tuple[np.ndarray, ...]
    height: float | None = None


def drop_vertices(features: Features, keep: np.ndarray) -> Features:
    """The features with only the vertices marked in `keep`.

    A line is cut where a vertex is dropped, since nothing is known of its course there. A vertex that is left on its
    own stays, as a line of two equal vertices.
    """
    if keep.all():
        return features
    if features.offsets is None:
        return features.select(keep)
    starts = np.concatenate([[True], ~keep[:-1]])
    starts[features.offsets[:-1]] = True
    first = np.flatnonzero(starts[keep])
    sizes = np.diff(first, append=np.count_nonzero(keep))
    rows = np.repeat(np.flatnonzero(keep), np.repeat(np.where(sizes == 1, 2, 1), sizes))
    offsets = np.concatenate([[0], np.cumsum(np.maximum(sizes, 2))])
    return replace(features, xyz=features.xyz[rows], ids=features.vertex_ids()[keep][first], offsets=offsets)
