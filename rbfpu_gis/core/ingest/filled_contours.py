"""Reading filled and stacked contour polygons as their contours.

A *band* is a polygon of the ground between two levels, as ``gdal_contour -p`` makes it. Its *label*, the height that it
was read with, is one of the two. *Stacked* polygons overlap instead: each is the ground that is at least, or at most,
as high as its label. A layer may mix both kinds. An *outer* edge has no polygon beyond it. Most outer edges are the
*frame* at which the map sheet or a nodata hole cuts the polygons, and are no contours.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..geometry.features import HOLE, OPEN, Features
from ..geometry.lines import Lines
from ..geometry.regions import Hull
from ..geometry.scan import Segments
from ..geometry.triangles import cross
from ..options.reading import ReadOptions
from ..runtime.errors import InputError
from ..runtime.messages import Message
from ..runtime.notices import Notice
from ..runtime.parallel import chunks
from .heights import RawLayer, Reading, parse_numbers, read_heights
from .heights.names import is_height_name, is_other_name, vocabulary, words
from .heights.source import holds_numbers

#: Words in the name of a field that holds the greater limit of each band.
_UPPER_WORDS = vocabulary("max amax zmax maximum upper high hi top to")
#: Least fraction of the edges' length that polygons must share for them to be guessed to be bands.
_SHARED_SHARE = 0.2
#: Least fraction of that shared length that must lie between consecutive labels. Plots and roofs have less.
_CONSECUTIVE_SHARE = 0.7
#: Least fraction of the outer edges' length that stacked polygons must have in common for it to be guessed to be a
#: frame. Nested contours that touch here and there have less.
_COMMON_FRAME_SHARE = 0.1
#: Least length of a straight stretch of the frame, as a multiple of the median length of the edges.
_LONG_STRETCH = 5.0
#: Distance from the convex hull within which a long edge is frame, as a fraction of the extent. It allows for polygons
#: whose frames differ by a part of a cell.
_FRAME_WIDTH = 1e-3
#: Least fraction of their length that edges must have in four directions to count as ruled, as a sheet's frame and the
#: steps around nodata cells are.
_RULED_SHARE = 0.8


def with_filled_contours(raw: RawLayer, reading: Reading, options: ReadOptions, is_declared: bool) -> Reading:
    """Return the `reading` of `raw` with its polygons replaced by their contours, if they are bands or stacked.

    That is guessed unless it `is_declared`. Raises `InputError` if declared polygons have no contour between them.
    """
    layer = next((layer for layer in reading.layers if layer.part_kinds is not None), None)
    if layer is None or layer.part_kinds is None:
        return reading
    polygons = layer.select(layer.part_kinds != OPEN)
    found = _contours(raw, polygons, reading.field, options, is_declared)
    if found is None and is_declared:
        raise InputError(
            Message(
                "{name} is given as bands, but has no border between level polygons of different heights. Name the "
                "field of the bands' lower or upper limits with [[z_field]], or give it another role.",
                name=raw.name,
            )
        )
    if found is None:
        return reading
    lines, message = found
    contours = replace(polygons.with_lines(lines), part_kinds=None, role="bands", is_role_guessed=not is_declared)
    rest = [layer.select(layer.part_kinds == OPEN), *(other for other in reading.layers if other is not layer)]
    notice = Notice("filled_contours", message, count=len(lines), warning=False)
    layers = (contours, *(other for other in rest if len(other.ids)))
    return replace(reading, layers=layers, notices=(*reading.notices, notice))


def bands_between_limits(raw: RawLayer, options: ReadOptions, is_declared: bool) -> Reading | None:
    """Return the contours of bands whose two fields of heights are their limits, such as ELEV_MIN and ELEV_MAX.

    Returns None for any other layer, and if the user named a field.
    """
    if options.z_field or raw.kinds is None or (raw.kinds == OPEN).any():
        return None
    named = [name for name, values in raw.fields.items() if is_height_name(name) and holds_numbers(values)]
    lower = [name for name in named if _UPPER_WORDS.isdisjoint(words(name))]
    if (len(named), len(lower)) != (2, 1):
        return None
    reading = read_heights(raw, replace(options, z_field=tuple(lower)))
    filled = with_filled_contours(raw, reading, options, is_declared)
    return None if filled is reading else filled


def _contours(
    raw: RawLayer, polygons: Features, field: str | None, options: ReadOptions, is_declared: bool
) -> tuple[Lines, str] | None:
    """Return the contours of the `polygons`, whose labels are from `field`, and a note, or None if they have none."""
    rings = polygons.as_lines()
    if not len(rings) or (rings.xyz[:, 2] != rings.levels[rings.line]).any():
        return None
    moved = np.ones(len(rings.xyz), bool)
    moved[rings.segments + 1] = rings.lengths > 0
    rings = rings.with_vertices(moved)
    labels, ranks = np.unique(rings.levels, return_inverse=True)
    if len(labels) < 2 or not len(rings.segments):
        return None
    is_hole = np.asarray(polygons.part_kinds == HOLE)
    edges, lengths = Edges(rings, is_hole, ranks), rings.lengths
    hull = Hull(rings.xyz[:, :2])
    on_hull = np.all(
        [hull.depth(xy) < _FRAME_WIDTH * hull.extent for xy in (edges.start, edges.end, (edges.start + edges.end) / 2)],
        axis=0,
    )
    if not (is_declared or _may_be_filled(edges, lengths, on_hull)):
        return None
    around = edges.surroundings()
    is_outer = ~around.is_covered | (on_hull & (lengths > _LONG_STRETCH * np.median(lengths)) & (edges.twin < 0))
    is_shared = ~is_outer & (around.neighbour >= 0) & (around.neighbour != edges.rank)
    is_nested = ~is_outer & (around.neighbour < 0)
    is_stacked = lengths[is_nested].sum() > 10 * lengths[is_shared].sum()
    low, high, reason = (labels, labels, "") if is_stacked else _limits(raw, field, labels, options)
    has_both_limits = not is_stacked and not np.isnan([low, high]).all(axis=1).any()
    if not (is_declared or _looks_filled(edges, around, lengths, is_shared, is_outer, has_both_limits)):
        return None
    # A shared edge is taken from the polygon whose label is its level.
    is_own = edges.rank > around.neighbour if low is labels else edges.rank < around.neighbour
    level = np.where((is_shared & is_own) | (is_nested & (around.company < edges.rank)), labels[edges.rank], np.nan)
    # The ground beyond the lowest or the highest polygon may have been left blank, as the sea is around an island.
    may_be_contour = is_outer & (around.company < 0) & (is_stacked | ~is_hole[rings.line[rings.segments]])
    for rank, limit in ((0, low[0]), (len(labels) - 1, high[-1])):
        own = may_be_contour & (edges.rank == rank)
        if np.isfinite(limit) and own.any() and _is_ruled(edges, lengths, is_outer & ~own):
            level[_unlike_frame(rings, edges, own)] = limit
    parts = [rings.with_segments(level == height).at_height(height) for height in np.unique(level[~np.isnan(level)])]
    if not parts:
        return None
    kind = "stacked" if is_stacked else "filled"
    return Lines.concatenate(parts), (
        f"{raw.name}: the polygons are read as {kind} contours, without the frame of the sheet.{reason}"
    )


def _may_be_filled(edges: Edges, lengths: np.ndarray, on_hull: np.ndarray) -> bool:
    """Return whether polygons adjoin, or may have a frame. This quick test spares most other layers the probes."""
    return bool(
        (edges.twin >= 0).any()
        or edges.is_repeated.any()
        or len(np.unique(edges.rank[on_hull])) > 1
        or (on_hull.any() and _is_ruled(edges, lengths, on_hull))
    )


def _looks_filled(
    edges: Edges,
    around: Surroundings,
    lengths: np.ndarray,
    is_shared: np.ndarray,
    is_outer: np.ndarray,
    has_both_limits: bool,
) -> bool:
    """Return whether the polygons are bands, or are stacked within a frame."""
    count, shared = edges.rank.max() + 1, lengths[is_shared].sum()
    if shared >= _SHARED_SHARE * lengths.sum() or (shared and has_both_limits):
        consecutive = lengths[is_shared & (np.abs(edges.rank - around.neighbour) == 1)].sum()
        return has_both_limits or bool(count > 2 and consecutive >= _CONSECUTIVE_SHARE * shared)
    if lengths[~is_outer].sum() < _SHARED_SHARE * lengths.sum():
        return False
    common, is_ruled = is_outer & (around.company >= 0), _is_ruled(edges, lengths, is_outer)
    if is_ruled and count > 3 and not _is_ruled(edges, lengths, ~is_outer):
        return True
    is_common = lengths[common].sum() >= _COMMON_FRAME_SHARE * lengths[is_outer].sum()
    return bool(is_common and len(np.unique(edges.rank[common])) > 2 - is_ruled and count > 2)


def _limits(
    raw: RawLayer, field: str | None, labels: np.ndarray, options: ReadOptions
) -> tuple[np.ndarray, np.ndarray, str]:
    """Return the lowest and the highest height of the band with each of the `labels`, and a sentence on any guess.

    One of the two is `labels` itself. The other is from a field that holds the opposite limits, or else NaN.
    """
    factor = -options.z_scale if options.depth else options.z_scale
    other = np.full(len(labels), np.nan)
    is_upper = field is not None and not _UPPER_WORDS.isdisjoint(words(field))
    if field is not None:
        own = parse_numbers(raw.fields[field], None, options.decimal) * factor + options.z_offset
        rows = np.argsort(own)[np.minimum(np.searchsorted(np.sort(own), labels), len(own) - 1)]
        for name, values in raw.fields.items():
            if name != field and not is_other_name(name) and holds_numbers(values):
                limits = parse_numbers(values, None, options.decimal)[rows] * factor + options.z_offset
                if np.mean(limits[:-1] == labels[1:]) > 0.5:
                    return labels, limits, ""
                if np.mean(limits[1:] == labels[:-1]) > 0.5:
                    return limits, labels, ""
    reason = f" {field or 'Z'} is taken for the {'greatest' if is_upper else 'least'} value in each band."
    return (other, labels, reason) if is_upper == (factor > 0) else (labels, other, reason)


def _directions(edges: Edges) -> np.ndarray:
    """Return the direction of each edge, either way along it, as one of 90 classes."""
    dx, dy = (edges.end - edges.start).T
    return np.round(np.degrees(np.arctan2(dy, dx)) / 2).astype(int) % 90


def _is_ruled(edges: Edges, lengths: np.ndarray, chosen: np.ndarray) -> bool:
    """Return whether the `chosen` edges run mostly in four directions or fewer. That is true if there are none."""
    by_direction = np.bincount(_directions(edges)[chosen], lengths[chosen], 90)
    return bool(np.sort(by_direction)[-4:].sum() >= _RULED_SHARE * by_direction.sum())


def _unlike_frame(rings: Lines, edges: Edges, chosen: np.ndarray) -> np.ndarray:
    """Return a mask of those `chosen` edges that lie neither in a long straight stretch nor in a ruled run."""
    lengths, directions = rings.lengths, _directions(edges)
    is_new = (np.diff(rings.segments, prepend=-2) != 1) | (chosen != np.roll(chosen, 1))
    steps = edges.end - edges.start
    turns = np.abs(np.diff(np.arctan2(steps[:, 1], steps[:, 0]), prepend=0.0)) > 1e-3
    stretch = np.cumsum(is_new | turns)
    chosen = chosen & (np.bincount(stretch, lengths)[stretch] <= _LONG_STRETCH * np.median(lengths))
    run = np.cumsum(is_new | (chosen != np.roll(chosen, 1)))[chosen]
    runs, run = np.unique(run, return_inverse=True)
    by_direction = np.bincount(run * 90 + directions[chosen], lengths[chosen], 90 * len(runs)).reshape(-1, 90)
    chosen[chosen] = (np.sort(by_direction)[:, -4:].sum(axis=1) < _RULED_SHARE * by_direction.sum(axis=1))[run]
    return chosen


# Finding what lies on the two sides of the edges of polygons that adjoin or overlap.
#
# Each polygon has a *rank*, a small whole number that several may share. Edges that two polygons have vertex for vertex
# are matched directly. At the other edges, a *probe* is placed a short way to each side and tested against all
# polygons.

#: Distance of a probe from its edge, as a fraction of the edges' median length. More bridges wider cracks between
#: polygons, but also passes over narrow polygons.
_PROBE_DISTANCE = 0.02
#: Number of probes that are tested at once. It bounds the memory.
_PROBES_AT_ONCE = 4_000


@dataclass(frozen=True)
class Surroundings:
    """What lies around each edge. All arrays have one entry for each edge.

    Attributes
    ----------
    neighbour
        The rank of a polygon that begins beyond the edge, or -1 if none does.
    is_covered
        Whether any polygon covers the ground just beyond the edge.
    company
        The highest rank of the other polygons that end at the edge as its own does, or -1 if none does.
    """

    neighbour: np.ndarray
    is_covered: np.ndarray
    company: np.ndarray


class Edges:
    """The segments of the closed `rings`, which are holes where `is_hole` and have the `ranks` of their polygons.

    Attributes
    ----------
    start, end : (k, 2)
        The ends of each edge, in the order that has its polygon on the left.
    rank : (k,)
        The rank of its polygon.
    twin : (k,)
        The index of an edge between the same two vertices in the opposite direction, or -1.
    is_repeated : (k,)
        Whether a polygon of another rank has the same edge in the same direction.
    """

    def __init__(self, rings: Lines, is_hole: np.ndarray, ranks: np.ndarray) -> None:
        xy, first, ring = rings.xyz[:, :2], rings.segments, rings.line[rings.segments]
        origin = xy[rings.first[ring]]
        areas = np.bincount(ring, cross(xy[first] - origin, xy[first + 1] - origin), len(rings))
        backwards = ((areas < 0) != is_hole)[ring]
        starts, ends = first + backwards, first + ~backwards
        self.start, self.end, self.rank, self._lengths = xy[starts], xy[ends], ranks[ring], rings.lengths
        vertex = np.unique(xy[:, 0] + 1j * xy[:, 1], return_inverse=True)[1]
        keys, reverse = vertex[starts] * len(xy) + vertex[ends], vertex[ends] * len(xy) + vertex[starts]
        order = np.lexsort((self.rank, keys))
        found = order[np.minimum(np.searchsorted(keys[order], reverse), len(keys) - 1)]
        self.twin = np.where(keys[found] == reverse, found, -1)
        self.is_repeated = self.rank != self.rank[order[np.searchsorted(keys[order], keys)]]

    def surroundings(self) -> Surroundings:
        """Return what lies around each edge."""
        found = Surroundings(
            np.where(self.twin < 0, -1, self.rank[self.twin]), self.twin >= 0, np.full(len(self.rank), -1)
        )
        x, y = np.stack([self.start, self.end], axis=1).reshape(-1, 2).T
        segments, middles = Segments(x, y, np.arange(0, len(x), 2)), (self.start + self.end) / 2
        outward = (self.end - self.start)[:, ::-1] * (1, -1) / self._lengths[:, None]
        outward *= _PROBE_DISTANCE * np.median(self._lengths)
        single, ranks = np.flatnonzero(self.twin < 0), np.arange(self.rank.max() + 1)
        single = single[np.argsort(middles[single, 1])]
        for part in chunks(len(single), _PROBES_AT_ONCE):
            edges = single[part]
            inside, beyond = (self._windings(segments, middles[edges] + way * outward[edges]) for way in (-1, 1))
            found.neighbour[edges] = np.where(beyond > inside, ranks, -1).max(axis=1)
            found.is_covered[edges] = (beyond > 0).any(axis=1)
            found.company[edges] = np.where((inside > beyond) & (ranks != self.rank[edges, None]), ranks, -1).max(
                axis=1
            )
        return found

    def _windings(self, segments: Segments, probes: np.ndarray) -> np.ndarray:
        """Return how many polygons of each rank cover each of the `probes` (k, 2), as a (k, ranks) array."""
        order, count = np.argsort(probes[:, 1]), self.rank.max() + 1
        crossings = segments.cross(probes[order, 1])
        probe = order[crossings.row]
        turns = np.where(crossings.upward, -1, 1) * (crossings.x <= probes[probe, 0])
        return np.bincount(probe * count + self.rank[crossings.segment], turns, len(probes) * count).reshape(-1, count)
