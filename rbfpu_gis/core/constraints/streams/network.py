"""Joining stream lines into a network, and finding which way the water runs.

Mapped streams come in any direction, with gaps, braids and loops, and often stop at a lake's shore. A *reach* is a
stretch between two *nodes*, which are the ends and the junctions. Nothing here depends on the order or the direction in
which the lines were drawn.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ...geometry.lines import Lines
from ...geometry.merge import merge_lines
from ...geometry.places import Points
from ...geometry.regions import Hull
from ...geometry.resample import simplify, subdivide
from ...runtime.arrays import connected_groups
from ...runtime.feedback import Feedback
from ..barriers import left_normals, near_data

#: The number of nearest vertices among which a free end looks for another line to join.
_CANDIDATES = 12
#: A gap is bridged over this many times the usual distance if the two ends face each other, as at a bridge or a label.
_FACING_FACTOR = 3.0
#: The cosine of the greatest turn from a line into a bridge that counts as facing.
_FACING = 0.7
#: The ground in a gap is compared with that so many vertices back from its ends, which shows if both lines rise to it.
_LOOK_BACK = 3
#: The cost of an outlet at a junction, as a multiple of that at a free end. With more, a stream whose mouth it shares
#: with another is turned round.
_JUNCTION_COST = 1.2

#: Returns the heights (k,) of the ground at places (k, 2), and their standard errors (k,).
Ground = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Network:
    """Reaches, and the `nodes` (reaches, 2) at the start and the end of each, numbered from 0 to `count` - 1.

    All the reaches that end in one lake share a node, although their ends lie apart.
    """

    reaches: Lines
    nodes: np.ndarray
    count: int


def bridge_gaps(lines: Lines, distance: float, ground: Ground) -> Lines:
    """Return `lines` and a straight bridge from each free end to the nearest other line within `distance`.

    The lines must have a vertex at least every `distance`. A bridge has the origin of the line whose end it continues.
    None is made across a divide of the `ground`, as between two streams that rise on the same hill.
    """
    xy, tips = lines.xyz[:, :2], np.concatenate([lines.first, lines.last])
    inward, vertex = np.repeat([1, -1], len(lines)), _vertex_numbers(lines)
    is_free = np.bincount(vertex)[vertex[tips]] == 1
    tips, inward = tips[is_free], inward[is_free]
    heading = xy[tips] - xy[tips + inward]
    heading /= np.hypot(*heading.T)[:, None]
    gaps, found = cKDTree(xy).query(xy[tips], _CANDIDATES, distance_upper_bound=distance)
    gaps[np.append(lines.line, -1)[found] == lines.line[tips, None]] = np.inf
    each = np.arange(len(tips))
    partner = np.where(np.isfinite(gaps.min(axis=1)), found[each, gaps.argmin(axis=1)], -1)

    found = cKDTree(xy[tips]).query(xy[tips], 4, distance_upper_bound=_FACING_FACTOR * distance)[1]
    found = np.where(found < len(tips), found, each[:, None])
    across = xy[tips[found]] - xy[tips, None]
    least = _FACING * np.linalg.norm(across, axis=2)
    facing = ((across * heading[:, None]).sum(axis=2) > least) & (-(across * heading[found]).sum(axis=2) > least)
    partner = np.where((partner < 0) & facing.any(axis=1), tips[found[each, facing.argmax(axis=1)]], partner)

    pairs = np.column_stack([tips, partner])[partner >= 0]
    pairs = pairs[np.unique(np.sort(pairs, axis=1), axis=0, return_index=True)[1]]
    towards_middle = np.zeros(len(xy), int)
    towards_middle[tips] = inward * np.minimum(_LOOK_BACK, lines.sizes[lines.line[tips]] - 1)
    pairs = pairs[~_crosses_divide(xy[pairs], xy[pairs + towards_middle[pairs]], ground)]
    bridges = Lines.of_sizes(lines.xyz[pairs.ravel()], np.full(len(pairs), 2), lines.origins[lines.line[pairs[:, 0]]])
    return Lines.concatenate([lines, bridges])


def _crosses_divide(ends: np.ndarray, behind: np.ndarray, ground: Ground) -> np.ndarray:
    """Return whether the `ground` between the `ends` (k, 2, 2) of each gap is clearly higher than at both of the places
    `behind` (k, 2, 2) them on their lines.
    """
    if not len(ends):
        return np.zeros(0, bool)
    between = ends[:, :1] + np.linspace(0, 1, 5)[:, None] * np.diff(ends, axis=1)
    z, error = (values.reshape(len(ends), -1) for values in ground(np.hstack([behind, between]).reshape(-1, 2)))
    return (z - error)[:, 2:].max(axis=1) > z[:, :2].max(axis=1)


def split_at_junctions(lines: Lines, lake: np.ndarray) -> tuple[Network, np.ndarray]:
    """Return the network of `lines`, which are cut wherever they share a vertex, and the row of each of its vertices.

    `lake` (n,) numbers the lake that each vertex lies in or touches, or is -1.
    """
    vertex = _vertex_numbers(lines)
    is_cut = np.bincount(vertex)[vertex] > 1
    node_names = np.where(lake >= 0, -1 - lake, vertex)
    network, rows = _split(lines, is_cut, node_names)
    # Water cannot run round a loop, so a loop is cut in the middle and both halves run back to its node.
    loops = network.nodes[:, 0] == network.nodes[:, 1]
    is_cut[rows[(network.reaches.first + network.reaches.last)[loops] // 2]] = True
    return _split(lines, is_cut, node_names) if loops.any() else (network, rows)


def _split(lines: Lines, is_cut: np.ndarray, node_names: np.ndarray) -> tuple[Network, np.ndarray]:
    """Return what `split_at_junctions` does, for cuts at the vertices `is_cut`. Equal `node_names` make one node."""
    is_cut[lines.first] = is_cut[lines.last] = False
    rows = np.repeat(np.arange(len(is_cut)), 1 + is_cut)
    is_start = np.append(True, rows[1:] == rows[:-1])
    is_start[np.searchsorted(rows, lines.first)] = True
    first = np.flatnonzero(is_start)
    reaches = Lines(lines.xyz[rows], np.append(first, len(rows)), lines.origins[lines.line[rows[first]]])
    ends = rows[np.column_stack([reaches.first, reaches.last])]
    names, nodes = np.unique(node_names[ends], return_inverse=True)
    return Network(reaches, nodes.reshape(-1, 2), len(names)), rows


def directed(network: Network, z: np.ndarray, outlet_costs: np.ndarray) -> tuple[Network, np.ndarray]:
    """Return the network with each reach running downstream and upstream reaches first, and the row of each vertex.

    `z` (n,) are rough heights at the vertices. In a flat valley they are too rough to direct a reach by itself, so the
    network is flooded upwards from its outlets (a priority flood), and each reach runs towards the end that the water
    reached first. The main outlet of each connected part is where height plus `outlet_costs` (n,) is least. Any other
    node becomes an outlet too if the flood would have to rise above that sum to reach it.
    """
    reaches, nodes = network.reaches, network.nodes
    ends = np.column_stack([reaches.first, reaches.last])
    height, cost = np.full((2, network.count), np.inf)
    np.minimum.at(height, nodes, z[ends])
    np.minimum.at(cost, nodes, outlet_costs[ends])
    part = connected_groups(nodes[:, 0], nodes[:, 1], network.count)
    # Water leaves by a free end more readily than by a junction, whose heights are no better known.
    threshold = height + cost * np.where(np.bincount(nodes.ravel()) == 1, 1, _JUNCTION_COST)
    by_part = np.lexsort((threshold, part))
    outlets = by_part[np.diff(part[by_part], prepend=-1) != 0]
    threshold[outlets] = height[outlets]
    rank = _flood_order(nodes, reaches.line_lengths, height, threshold)

    backwards = rank[nodes[:, 0]] < rank[nodes[:, 1]]
    nodes = np.where(backwards[:, None], nodes[:, ::-1], nodes)
    order = np.lexsort((-rank[nodes[:, 1]], -rank[nodes[:, 0]]))
    rows = np.arange(len(z))
    rows = np.where(backwards[reaches.line], ends.sum(axis=1)[reaches.line] - rows, rows)
    rows = rows[np.argsort(np.argsort(order)[reaches.line], kind="stable")]
    turned = Lines.of_sizes(reaches.xyz[rows], reaches.sizes[order], reaches.origins[order])
    return Network(turned, nodes[order], network.count), rows


def _flood_order(nodes: np.ndarray, lengths: np.ndarray, height: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    """Return when a rising flood reaches each node, as a rank. It enters at a node once it is at its `threshold`.

    Under one water level it spreads by distance along the reaches, which have these `nodes` (r, 2) and `lengths` (r,).
    """
    neighbours: list[list[tuple[int, float]]] = [[] for _ in height]
    for (one, other), length in zip(nodes.tolist(), lengths.tolist(), strict=True):
        neighbours[one].append((other, length))
        neighbours[other].append((one, length))
    heights, rank, reached = height.tolist(), [-1] * len(height), 0
    queue = sorted((level, 0.0, node) for node, level in enumerate(threshold.tolist()))
    while queue:
        level, distance, node = heapq.heappop(queue)
        if rank[node] < 0:
            rank[node], reached = reached, reached + 1
            # A new outlet drains its surroundings down to its own height.
            level = level if distance else heights[node]
            for other, length in neighbours[node]:
                if rank[other] < 0:
                    heapq.heappush(queue, (max(level, heights[other]), distance + length, other))
    return np.array(rank)


def _vertex_numbers(lines: Lines) -> np.ndarray:
    """Return a number for each vertex, which vertices at the same position share."""
    return np.unique(lines.xyz[:, 0] + 1j * lines.xyz[:, 1], return_inverse=True)[1]


# The course of the streams: which way each runs over some ground, and between what heights its bed may lie.
#
# The ground is a fit without the streams, or a finished DEM. A *reach* is a stretch of the `network` between two
# junctions or ends. The *profile* is the heights of the bed along it, and the *step* is the distance between samples.

#: Gaps between lines are bridged up to this many sample spacings. More also joins streams across narrow divides.
_GAP = 3.0
#: The distance of the banks from a stream, in sample spacings, which are at least a cell. A mapped stream may lie this
#: far from the floor of its valley.
_BANK_DISTANCE = 2.0
#: The profile stays within this many standard errors of the surface. Less reports more contradictions, and more lets a
#: wrong line reshape more ground.
_STANDARD_ERRORS = 3.0
#: It may depart by this fraction of the contour interval more, since contours are drawn too smooth across gullies.
_CONTOUR_SLACK = 0.25
#: The least such allowance, as a fraction of the data's range of heights.
_MIN_SLACK = 0.003
#: The cost of an outlet at the edge of the data, as a fraction of the cost of one inland.
_EDGE_OUTLET = 0.3
#: The same for an outlet in a lake. With less, the short outflow of a lake is turned round.
_LAKE_OUTLET = 0.6


def stream_lines(
    streams: Lines, hull: Hull, cell: float, step: float, merge: Callable[[Lines, float], Lines] = merge_lines
) -> Lines:
    """Return the stretches of the `streams` in the `hull`, merged, and with a vertex at least every `step`."""
    lines = merge(near_data(streams.at_height(0.0), hull), hull.extent)
    lines = subdivide(simplify(lines, cell / 10, 1.0), step)
    inside = hull.holds(Points(lines.xyz[:, :2]))
    return lines.with_segments((inside[lines.segments] | inside[lines.segments + 1]) & (lines.lengths > 0))


@dataclass(frozen=True)
class Course:
    """A directed `network`, and what is known at each of the n vertices of its reaches.

    Attributes
    ----------
    z, sigma : (n,)
        The height of the ground, and its standard error.
    low, high : (n,)
        The bounds of the profile.
    depth : (n,)
        How far the ground lies below the banks.
    in_lake : (n,) bool
        Whether the vertex lies in a lake or at its shore.
    """

    network: Network
    z: np.ndarray
    sigma: np.ndarray
    low: np.ndarray
    high: np.ndarray
    depth: np.ndarray
    in_lake: np.ndarray

    @classmethod
    def along(
        cls,
        lines: Lines,
        ground_at: Callable[[np.ndarray, Feedback], tuple[np.ndarray, np.ndarray]],
        lake_at: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | None]],
        hull: Hull,
        step: float,
        noise: float,
        interval: float,
        relief: float,
        feedback: Feedback,
    ) -> Course:
        """Join the `stream_lines` into a network, and direct it.

        `ground_at` returns the heights and the standard errors at some places (k, 2). `lake_at` returns the number of
        the lake at each or -1, and its level unless the ground has that already. `noise` is the data's, `interval` is
        that of any contours or 0, and `relief` is the range of the heights.
        """
        bridging, reading = feedback.split(bridging=1, reading=5)
        bridged = bridge_gaps(lines, _GAP * step, lambda xy: ground_at(xy, bridging))
        lines = subdivide(bridged, 1.5 * step)
        xy, across = lines.xyz[:, :2], _BANK_DISTANCE * step * left_normals(lines)
        heights, errors = ground_at(np.vstack([xy, xy + across, xy - across]), reading)
        z, banks, sigma = heights[: len(xy)], heights[len(xy) :].reshape(2, -1), errors[: len(xy)]

        slack = _STANDARD_ERRORS * np.hypot(sigma, noise) + max(_CONTOUR_SLACK * interval, _MIN_SLACK * relief)
        low, high = np.minimum(z, banks.min(axis=0)) - slack, z + slack
        depth = banks.mean(axis=0) - z
        lake, level = lake_at(xy)
        if level is not None:
            z, low, high = (np.where(lake >= 0, level, values) for values in (z, low, high))

        network, rows = split_at_junctions(lines, lake)
        is_inland = hull.depth(xy[rows]) > _GAP * step
        costs = np.select([~is_inland, lake[rows] >= 0], [_EDGE_OUTLET, _LAKE_OUTLET], 1.0)
        network, order = directed(network, z[rows], costs * 2 * np.median(slack))
        return cls(network, *(values[rows[order]] for values in (z, sigma, low, high, depth, lake >= 0)))
