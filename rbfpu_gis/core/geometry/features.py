"""The points, lines and polygons of an input layer as plain arrays, in the form that every reader hands to the core."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .lines import Lines
from .resample import densify


@dataclass(frozen=True)
class Features:
    """The points, or the lines, of one layer, in the DEM's CRS and with finite heights, positive up.

    Attributes
    ----------
    name
        The layer's name in messages.
    xyz : (n, 3) float64
        The points, or the vertices of all lines, one line after another.
    ids : (n,) or (lines,) int
        For each point or line, the feature id or row number that the user can look up.
    offsets : (lines + 1,) int, or None for points
        Line ``i`` is ``xyz[offsets[i]:offsets[i + 1]]``. A polygon's ring is a line that ends where it starts.
    id_label
        What an id is called: "feature", "row" or "point".
    breaklines
        Whether the lines are to be read as breaklines even where they are level, and never as contours.
    """

    name: str
    xyz: np.ndarray
    ids: np.ndarray
    offsets: np.ndarray | None = None
    id_label: str = "feature"
    breaklines: bool = False

    def vertex_ids(self) -> np.ndarray:
        """Return the id of the feature to which each row of `xyz` belongs."""
        return self.ids if self.offsets is None else np.repeat(self.ids, np.diff(self.offsets))

    def as_lines(self) -> Lines:
        """Return the features as `Lines` whose origins are their ids. A point becomes a line of one vertex."""
        return Lines(self.xyz, np.arange(len(self.xyz) + 1) if self.offsets is None else self.offsets, self.ids)

    def with_lines(self, lines: Lines) -> Features:
        """Return the same layer with other lines, whose origins become the ids."""
        return replace(self, xyz=lines.xyz, ids=lines.origins, offsets=lines.offsets)

    def select(self, keep: np.ndarray) -> Features:
        """Return the points or whole lines for which the boolean `keep` is true."""
        if self.offsets is None:
            return replace(self, xyz=self.xyz[keep], ids=self.ids[keep])
        return self.with_lines(self.as_lines().take(keep))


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


def keep_vertices(features: Features, keep: np.ndarray) -> Features:
    """Return the features with only the vertices marked in `keep`.

    A line is cut where a vertex is removed, since nothing is known of its course there. A vertex that is left on its
    own stays, as a line of two equal vertices.
    """
    if keep.all():
        return features
    if features.offsets is None:
        return features.select(keep)
    runs = features.as_lines().split_at_gaps(keep)
    xyz = np.repeat(runs.xyz, np.where(runs.sizes == 1, 2, 1)[runs.line], axis=0)
    return features.with_lines(Lines.of_sizes(xyz, np.maximum(runs.sizes, 2), runs.origins))


def line_of_vertex(layer: Features) -> np.ndarray:
    """Return the index of the line, or of the point, to which each row of `xyz` belongs."""
    return layer.as_lines().line


def line_lengths(layer: Features) -> np.ndarray:
    """Return the length of each line on the map, or zero for each point."""
    return np.zeros(len(layer.ids)) if layer.offsets is None else layer.as_lines().line_lengths


def densified(layer: Features, step: float) -> Features:
    """Return the layer with no segment longer than `step`. A layer of points, or a step of zero, changes nothing."""
    return layer if layer.offsets is None or not step > 0 else layer.with_lines(densify(layer.as_lines(), step))
