"""The constraint that streams put on the surface: each falls all the way, along the floor of a valley.

The surface is first fitted without the streams. Its heights direct their network, and are made into a falling *profile*
along it. The profile is added to the samples, the pseudo-observations beside it are moved with it, and the surface is
fitted again. Where the data leave no room for a falling profile, they win and the place is reported. Streams that have
heights are among the breaklines already. `Constraint` describes the hooks and their terms.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse import coo_matrix, diags
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import spsolve
from scipy.spatial import cKDTree

from ...geometry.lines import Lines
from ...geometry.merge import merge_lines
from ...ingest.dataset import Dataset
from ...ingest.origins import Origins
from ...rbf.barriers import Barriers
from ...rbf.groups import PointGroup
from ...rbf.interpolant import Interpolant
from ...runtime.arrays import connected_groups, stack
from ...runtime.feedback import Feedback
from ...runtime.messages import as_height
from ...runtime.notices import MAX_PLACES
from ...runtime.parallel import thread_count
from ...screening.finding import Finding
from ..barriers import ground_at, resampled_as_barriers
from ..base import Constraint, Context, Samples
from ..contours.constraint import Contours
from ..groups import BREAKLINE, PSEUDO_OBSERVATION, STREAM, standard_groups
from ..lakes import Lakes
from .channels import Channels
from .network import Course, Network, stream_lines

#: Among contours, the incision grows with the standard error only up to this fraction of the interval. Larger errors
#: are those of wide plains, where streams do not cut deeper.
_MAX_ERROR = 0.15
#: The incision is whole where the contours show a valley this many intervals deep between the banks.
_FULL_VALLEY = 0.1
#: The fraction of it that is left where they show no valley.
_ON_PLAINS = 0.3
#: Above the first contour and below the last, the even profile falls by at least this fraction of the interval.
_END_FALL = 0.4
#: The least fall along a segment, as a fraction of the data's range of heights.
_MIN_FALL = 1e-5
#: Among contours, samples of the profile keep this many sample spacings from the data.
_CLEARANCE = 0.3
#: The half width of the ground that moves with a stream, as a multiple of the stream's distance from the data there.
_VALLEY_WIDTH = 0.7
#: A pseudo-observation is on a stream's valley floor if it is within this many times its distance from the data.
_FLOOR_WIDTH = 2.0
#: A valley begins to have a floor where the stream is the first of these many sample spacings from the data, and has a
#: whole one from the second. On a slope with close contours, the ground beside a stream may well lie below it.
_FLOOR_CLEARANCE = (2.5, 5.0)
#: The valley floor rises from the stream as steeply as the stream falls, up to this fraction of the contour interval.
_FLOOR_RISE = 0.1


@dataclass(frozen=True)
class _Shaping:
    """How the profile is made and used.

    Attributes
    ----------
    incision
        A smooth surface rounds off valleys, so along a stream it is too high by about this many of its standard errors.
    even_weight
        The weight in the profile of an even fall from one piece of data to the next. It keeps the stream falling across
        false basins. More ignores what the valley's shape says about the steps in between.
    creases
        Whether the stream is a barrier, as a breakline is. That keeps its samples out of the tuning of the kernel.
    """

    incision: float
    even_weight: float
    creases: bool


#: Contours cross the stream itself, so they fix its height well. Their kernel is not tuned, so creases gain nothing.
_AMONG_CONTOURS = _Shaping(incision=0.8, even_weight=0.12, creases=False)
#: Scattered points lie beside the stream, mostly on its banks.
_AMONG_POINTS = _Shaping(incision=0.35, even_weight=0.05, creases=True)


class Streams(Constraint):
    """The streams of `data`, among the `contours` and `lakes`, if there are any.

    Along the surveyed `channels` the measured bed holds, with its pools, and no profile is imposed.
    """

    def __init__(
        self, data: Dataset, contours: Contours | None, lakes: Lakes | None, channels: Channels, context: Context
    ) -> None:
        self._origins, self._contours, self._lakes, self._channels = data.origins, contours, lakes, channels
        self._context, self._step = context, max(context.cell, context.sampling.longest)
        self._shaping = _AMONG_CONTOURS if contours else _AMONG_POINTS
        self._workers = thread_count(context.threads)
        self._barriers: Barriers | None = None
        self._interval = contours.interval if contours else 0.0
        self._lines = stream_lines(data.streams, context.hull, context.cell, self._step, data.merged)

    def groups(self) -> Mapping[int, PointGroup]:
        """Treat the profile as pseudo-observations, which steer the surface but hardly make it more certain."""
        groups = self._contours.groups() if self._contours else standard_groups(self._context.method.smoothing)
        return {STREAM: replace(groups[PSEUDO_OBSERVATION], precedence=12, on_barrier=self._shaping.creases)}

    def barriers(self) -> Barriers | None:
        return self._barriers

    def revise_samples(self, samples: Samples, fit: Interpolant, feedback: Feedback) -> Samples:
        """Direct the network, give it a profile, and shape the valleys to it."""
        if not len(self._lines):
            return samples
        directing, _ = feedback.split(directing=7, shaping=3)
        hull, noise, relief = self._context.hull, fit.noise or 0.0, fit.units.span
        course = Course.along(
            self._lines,
            partial(ground_at, fit),
            self._lake_at,
            hull,
            self._step,
            noise,
            self._interval,
            relief,
            directing,
        )
        network, reaches = course.network, course.network.reaches
        z, sigma, low, high, depth = course.z, course.sigma, course.low, course.high, course.depth
        data = cKDTree(stack([xyz for group, xyz in samples.items() if group != PSEUDO_OBSERVATION])[:, :2])
        clearance = np.where(course.in_lake, 0.0, data.query(reaches.xyz[:, :2], workers=self._workers)[0])

        surveyed = self._channels.holds(reaches.xyz[:, :2])
        wrong = _up_to_the_rims(reaches, z, contradictions(network, low, high, surveyed)) & ~surveyed
        cut, fall = wrong | surveyed, _MIN_FALL * fit.units.span
        depth = even_profile(network, depth, clearance < self._step, cut)
        even = even_profile(
            network, *falling_to_the_ends(network, z, clearance < self._step, cut, _END_FALL * self._interval), cut
        )
        incised = z - self._incision(sigma, depth) * np.minimum(1, clearance / self._step)
        incised, even = (falling_profile(network, heights, low, high, cut, fall) for heights in (incised, even))
        reaches = replace(
            reaches, xyz=np.column_stack([reaches.xyz[:, :2], incised + self._shaping.even_weight * (even - incised)])
        )
        self.stream_network = reaches.with_segments(~(cut[reaches.segments] | cut[reaches.segments + 1]))
        self.findings = _contradiction_findings(reaches, z, wrong, self._origins)

        used = ~cut & (clearance > _CLEARANCE * self._step)
        if self._shaping.creases:
            # A barrier needs samples all along it. Lakes and breaklines have their own heights.
            on_breakline = cKDTree(samples[BREAKLINE][:, :2]).query(reaches.xyz[:, :2])[0] < self._step
            used = ~cut & ~on_breakline & ~course.in_lake
            creases = reaches.with_segments(used[reaches.segments] & used[reaches.segments + 1])
            self._barriers = resampled_as_barriers(merge_lines(creases, self._context.hull.extent), self._context.hull)
        if not used.any():
            return samples
        profile = np.column_stack([reaches.xyz, reaches.xyz[:, 2] - z, clearance, _gradients(reaches)])[used]
        beside = self._on_valley_floors(samples[PSEUDO_OBSERVATION], profile, data)
        return {**samples, PSEUDO_OBSERVATION: beside, STREAM: profile[:, :3]}

    def _lake_at(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the number (k,) of the lake at each place in `xy` (k, 2) or -1, and its level if there are any."""
        return self._lakes.at(xy) if self._lakes else (np.full(len(xy), -1), None)

    def _incision(self, sigma: np.ndarray, valley_depth: np.ndarray) -> np.ndarray:
        """Return how far the stream is expected to lie below a smooth surface with the standard error `sigma`.

        `valley_depth` is how far it lies below its banks where contours cross it, upstream and downstream.
        """
        if not self._contours:
            return self._shaping.incision * sigma
        in_valley = np.clip(_ON_PLAINS + valley_depth / (_FULL_VALLEY * self._interval), 0, 1)
        return self._shaping.incision * in_valley * np.minimum(sigma, _MAX_ERROR * self._interval)

    def _on_valley_floors(self, xyz: np.ndarray, profile: np.ndarray, data: cKDTree) -> np.ndarray:
        """Return the pseudo-observations `xyz` moved with the nearest stream, so that it lies in a valley and not in a
        trench or on a levee.

        `profile` has the columns x, y, height, change of height, distance from the `data`, and gradient.
        """
        distance, nearest = cKDTree(profile[:, :2]).query(xyz[:, :2], workers=self._workers)
        height, change, stream_clearance, gradient = profile[nearest, 2:].T
        clearance = data.query(xyz[:, :2], workers=self._workers)[0]
        weight = np.exp(-((distance / (_VALLEY_WIDTH * stream_clearance)) ** 2))
        z = xyz[:, 2] + change * weight * np.minimum(1, clearance / stream_clearance)
        floor = height + np.minimum(gradient * distance, _FLOOR_RISE * self._interval)
        on_floor = np.clip(_FLOOR_WIDTH * 2 - 2 * distance / clearance, 0, 1)
        on_floor *= np.interp(stream_clearance / self._step, _FLOOR_CLEARANCE, (0, 1))
        z += on_floor * np.clip(floor - z, 0, self._interval)
        return np.column_stack([xyz[:, :2], z])[distance > self._step / 2]


def _up_to_the_rims(reaches: Lines, z: np.ndarray, wrong: np.ndarray) -> np.ndarray:
    """Return the vertices that are `wrong`, and those after them for as long as the ground `z` rises.

    Below a pit that is kept, a stream thus starts again from the rim. From any lower, it would cut a slot.
    """
    rises = np.append(False, np.diff(z) > 0)
    rises[reaches.first] = False
    rows = np.arange(len(z))
    last_wrong, last_fall = (np.maximum.accumulate(np.where(marked, rows, -1)) for marked in (wrong, ~rises))
    return last_wrong >= last_fall


def _gradients(reaches: Lines) -> np.ndarray:
    """Return, for each vertex, the mean fall of its reach per unit of length."""
    return (np.abs(reaches.xyz[reaches.first, 2] - reaches.xyz[reaches.last, 2]) / reaches.line_lengths)[reaches.line]


def _contradiction_findings(reaches: Lines, z: np.ndarray, wrong: np.ndarray, origins: Origins) -> list[Finding]:
    """Return the finding on the stretches of `reaches` whose vertices are marked `wrong`. `z` is the ground there."""
    rows = np.flatnonzero(wrong)
    if not len(rows):
        return []
    # A stretch is a run of vertices in one reach. It is named at its highest.
    starts = np.flatnonzero((np.diff(rows, prepend=-2) != 1) | (np.diff(reaches.line[rows], prepend=-1) != 0))
    highest = rows[np.lexsort((-z[rows], np.searchsorted(starts, np.arange(len(rows)), "right")))[starts]]
    # Reaches that meet at the highest place would each name it.
    highest = highest[np.sort(np.unique(reaches.xyz[highest, :2], axis=0, return_index=True)[1])]
    subject = "stretch of a stream", "stretches of streams"
    rest = (
        " would have to climb against the data, as at a culvert, a canal or a wrong line. The data is kept there, so "
        "the water does not pass."
    )
    details = ["the ground is at " + as_height(height) for height in z[highest[:MAX_PLACES]]]
    places = origins.places(reaches.origins[reaches.line[highest]], reaches.xyz[highest], details)
    return [Finding("stream_conflict", subject, rest, places, len(highest))]


# Heights that fall all the way down a stream network, and the stretches where the data do not allow that.
#
# A *profile* is a height at each vertex of the network's reaches. The reaches run downstream, upstream reaches first.

#: The most rounds in which the shorter side of each contradiction is removed. Whatever is left then goes as a whole.
_ROUNDS = 4
#: The weight with which a vertex far from any data keeps its rough height in the even profile, relative to the tension
#: of a segment of usual length. It only matters upstream of the first data and downstream of the last.
_LOOSE_WEIGHT = 1e-4
#: The same for a vertex at data.
_PINNED_WEIGHT = 1e3


def running_minimum(network: Network, z: np.ndarray, cut: np.ndarray, fall: float = 0.0) -> np.ndarray:
    """Return, for each vertex, the least of `z` (n,) there and upstream, less `fall` for each segment in between.

    Nothing passes the vertices marked in `cut` (n,), whose result is their own `z`.
    """
    return _accumulate(network.reaches.offsets, network.nodes, network.count, z, cut, fall)


def running_maximum(network: Network, z: np.ndarray, cut: np.ndarray, fall: float = 0.0) -> np.ndarray:
    """Return, for each vertex, the greatest of `z` (n,) there and downstream, as `running_minimum` does upstream."""
    offsets = len(z) - network.reaches.offsets[::-1]
    return -_accumulate(offsets, network.nodes[::-1, ::-1], network.count, -z[::-1], cut[::-1], fall)[::-1]


def _accumulate(
    offsets: np.ndarray, nodes: np.ndarray, count: int, z: np.ndarray, cut: np.ndarray, fall: float
) -> np.ndarray:
    """Return the running minimum of `z` along reaches with these `offsets`, through their `count` `nodes` (r, 2)."""
    drop = fall * np.arange(len(z))
    least, at_node = np.where(cut, np.inf, z + drop), [np.inf] * count
    pieces = np.union1d(offsets, np.flatnonzero(cut))
    reach = np.searchsorted(offsets, pieces[:-1], "right") - 1
    for start, stop, (upper, lower), first, last in zip(
        *(array.tolist() for array in (pieces[:-1], pieces[1:], nodes[reach], offsets[reach], offsets[reach + 1])),
        strict=True,
    ):
        if start == first and not cut[start]:
            least[start] = min(least[start], at_node[upper] + drop[start])
        np.minimum.accumulate(least[start:stop], out=least[start:stop])
        if stop == last:
            at_node[lower] = min(at_node[lower], least[stop - 1] - drop[stop - 1])
    return np.where(cut, z, least - drop)


def contradictions(network: Network, low: np.ndarray, high: np.ndarray, cut: np.ndarray) -> np.ndarray:
    """Return the vertices (n,) to leave out so that a falling profile fits between `low` and `high` at all the others.

    Where the ground rises along a stream, either the hump or the hollow above it has to go. The shorter one does, so
    that a culvert takes out only its embankment. The vertices in `cut` are left out already.
    """
    removed = cut.copy()
    for round_ in range(_ROUNDS + 1):
        hump, hollow = low > running_minimum(network, high, removed), high < running_maximum(network, low, removed)
        if round_ == _ROUNDS or not hump.any():
            break
        # A contradiction is a connected stretch that a falling profile would have to hold level.
        level = running_minimum(network, high, removed) < running_maximum(network, low, removed)
        links = _links(network)
        links = links[level[links].all(axis=1)]
        label = connected_groups(links[:, 0], links[:, 1], len(low))
        removed |= np.where((np.bincount(label, hump) <= np.bincount(label, hollow))[label], hump, hollow)
    return (removed | hump | hollow) & ~cut


def even_profile(network: Network, z: np.ndarray, pinned: np.ndarray, cut: np.ndarray) -> np.ndarray:
    """Return heights that keep `z` (n,) at the `pinned` vertices, and change evenly along the network between them.

    The vertices in `cut` keep their `z`, and part the network.
    """
    links, usual = _links(network), float(np.median(network.reaches.lengths))
    lengths = np.append(network.reaches.lengths, np.zeros(len(links) - len(network.reaches.lengths)))
    tension = usual / np.maximum(lengths, 1e-3 * usual) * ~cut[links].any(axis=1)
    graph = coo_matrix((tension, links.T), (len(z),) * 2)
    weights = np.where(pinned, _PINNED_WEIGHT, _LOOSE_WEIGHT)
    return spsolve((laplacian(graph + graph.T) + diags(weights)).tocsc(), weights * (z - z.min())) + z.min()


def falling_to_the_ends(
    network: Network, z: np.ndarray, pinned: np.ndarray, cut: np.ndarray, fall: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return `z` (n,) and `pinned` (n,) with the sources and the outlets pinned too, if they were not.

    A source is put at least `fall` above the pinned vertices downstream, and an outlet as far below those upstream.
    Otherwise the even profile would be level from the last data to the end.
    """
    z, ends, (upper, lower) = z.copy(), pinned.copy(), network.nodes.T
    sources, outlets = network.reaches.first[~np.isin(upper, lower)], network.reaches.last[~np.isin(lower, upper)]
    sources, outlets = sources[~pinned[sources]], outlets[~pinned[outlets]]
    above = running_maximum(network, np.where(pinned, z, -np.inf), cut)[sources] + fall
    below = running_minimum(network, np.where(pinned, z, np.inf), cut)[outlets] - fall
    z[sources], z[outlets] = np.maximum(z[sources], above), np.minimum(z[outlets], below)
    ends[sources] = ends[outlets] = True
    return z, ends


def falling_profile(
    network: Network, z: np.ndarray, low: np.ndarray, high: np.ndarray, cut: np.ndarray, fall: float
) -> np.ndarray:
    """Return heights near `z` (n,) that never rise downstream, and lie between `low` and `high` (n,).

    A hump and the hollow above it meet half way. Where the bounds allow it, each segment falls by at least `fall`. The
    vertices in `cut` keep their `z`, and the bounds must hold no contradiction at the others.
    """
    low, high = running_maximum(network, low, cut), running_minimum(network, high, cut)
    z = np.clip(z, low, high)
    z = np.clip((running_minimum(network, z, cut, fall) + running_maximum(network, z, cut, fall)) / 2, low, high)
    # Reaches that meet must agree exactly: on the lowest that arrives, or at a source on the highest that leaves.
    ends = np.column_stack([network.reaches.first, network.reaches.last])
    arriving, leaving = np.full(network.count, np.inf), np.full(network.count, -np.inf)
    np.minimum.at(arriving, network.nodes[:, 1], np.where(cut, np.inf, z)[ends[:, 1]])
    np.maximum.at(leaving, network.nodes[:, 0], np.where(cut, -np.inf, z)[ends[:, 0]])
    z[ends] = np.where(cut[ends], z[ends], np.where(np.isinf(arriving), leaving, arriving)[network.nodes])
    return z


def _links(network: Network) -> np.ndarray:
    """Return the pairs (k, 2) of neighbouring vertices: first the segments, and then the ends that share a node."""
    reaches, order = network.reaches, np.argsort(network.nodes.ravel(), kind="stable")
    ends = np.column_stack([reaches.first, reaches.last]).ravel()[order]
    shared = np.flatnonzero(np.diff(network.nodes.ravel()[order]) == 0)
    return np.column_stack(
        [np.append(reaches.segments, ends[shared]), np.append(reaches.segments + 1, ends[shared + 1])]
    )
