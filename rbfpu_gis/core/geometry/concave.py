"""A concave hull that needs no parameter, made by eroding a Delaunay triangulation from the outside.

The *sites* are the data's positions, thinned to a bounded number. A triangle is eroded if it is much longer than the
gaps in the data, both the usual gap and that at its own corners. The gap at a site is measured as in the crust
algorithm (Amenta and Bern, 1999): by the largest circumcircle on the side opposite to the site's largest. At the edge
of a bay that circle is small, whereas between two survey tracks it is as large as the first.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import Delaunay, cKDTree

from ..rbf.sites import BITS, Frame, snap, z_order
from ..runtime.arrays import connected_groups, stack
from .lines import Lines
from .places import Places, Points
from .regions import Area, Hull
from .resample import densify
from .triangles import cross

#: Greatest number of sites. More follow dense data more closely, and take longer to triangulate.
_MAX_SITES = 100_000
#: A triangle is eroded only if its longest side is over this many gaps. Less follows narrower bays, but frays the edge
#: of a scattered survey.
_BAY_IN_GAPS = 3.0
#: The least width of a hole, in gaps. With less, the ground under a building would keep its old heights.
_HOLE_IN_GAPS = 15.0
#: The quantile of the triangles' longest sides that is the usual gap. Above a half, it is the gap between tracks even
#: if their positions are noisy.
_USUAL_QUANTILE = 0.6
#: Greatest cosine of the angle between two directions from a site that count as opposite.
_OPPOSITE = -0.7
#: Least length of a strip between two tracks, as a multiple of its width. Less would keep the bays of a winding road.
_STRIP_LENGTH = 3.0
#: Greatest width of a noisy track, as a fraction of that of the strip beside it. A wider one is taken for a corridor.
_THIN_WALL = 0.12
#: Least number of sites that must speak for a connected group of long triangles for it to be kept. With fewer, a
#: single point that stands out from the edge would close a bay.
_MIN_SUPPORT = 5
#: Side of the squares in which such sites count as one, as a fraction of the group's longest triangle.
_SAME_PLACE = 0.2
#: Positions far around the unit square that are triangulated too, so that each site has triangles on all sides.
_FAR_CORNERS = ((-20, -21), (22, -20), (21, 23), (-22, 21))


class ConcaveHull:
    """The ground that the (n, 3) `points`, the `contours` and the `others` lines cover, without the bays between them.

    It holds all the data, and lies within the `convex` hull. Lines get a site at least every `step`. If the data has
    been thinned, all that was left out lies within the distance `slack` of it. It encloses wide gaps in the data,
    unless it `has_holes`.
    """

    def __init__(
        self,
        points: np.ndarray,
        contours: Lines,
        others: Lines,
        convex: Hull,
        step: float,
        slack: float = 0.0,
        has_holes: bool = False,
    ) -> None:
        self._convex, self._frame = convex, Frame.around(*convex.box)
        step = max(step, (contours.lengths.sum() + others.lengths.sum()) / _MAX_SITES)
        contours, others = densify(contours, step * (1 + 1e-6)), densify(others, step * (1 + 1e-6))
        unit = snap(self._frame.to_unit(stack([contours.xyz, others.xyz, points])[:, :2]))
        rows, side = _thin(unit)
        # All the data lies within this distance of a site.
        along_lines = step / 2 if len(contours) + len(others) else 0.0
        self._margin = 2**0.5 * side + (along_lines + slack) / convex.extent + 1e-7
        self._tree = cKDTree(unit[rows])
        mesh = Delaunay(np.vstack([unit[rows], _FAR_CORNERS]))
        line = np.append(contours.line, -1)[np.append(np.minimum(rows, len(contours.xyz)), [-1] * len(_FAR_CORNERS))]
        kept = _kept_triangles(mesh, len(rows), _between_contours(line[mesh.simplices], contours.levels), has_holes)
        triangle, corner = np.nonzero(kept[:, None] & ~kept[mesh.neighbors])
        starts, ends = (mesh.points[mesh.simplices[triangle, (corner + shift) % 3]] for shift in (1, 2))
        self._area = Area.of_edges(self._frame.from_unit(starts), self._frame.from_unit(ends))

    def holds(self, places: Places) -> np.ndarray:
        """Return a mask of the `places` that are inside."""
        in_convex, inside = self._convex.holds(places), self._area.holds(places)
        # Data that lies between the sites may be just outside their triangles.
        doubtful = in_convex & ~inside
        unit = self._frame.to_unit(places.where(doubtful))
        inside[doubtful] = np.isfinite(self._tree.query(unit, distance_upper_bound=self._margin)[0])
        return inside & in_convex


def _thin(unit: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the rows of the sites among the positions `unit` (n, 2), one in each square of a lattice, and its side."""
    codes, rows = np.unique(z_order(unit), return_index=True)
    level = 0
    while len(codes) > _MAX_SITES:
        level += 1
        first = np.diff(codes >> 2 * level, prepend=-1) != 0
        codes, rows = codes[first], rows[first]
    return rows, 2.0 ** (level - BITS)


def _between_contours(line: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return a mask of the triangles that have a side on one contour, and a corner on another of a neighbouring level.

    `line` (t, 3) holds the contour at each corner, or -1, and `levels` the level of each contour.
    """
    line = np.sort(line, axis=1)
    rank = np.append(np.unique(levels, return_inverse=True)[1], -1)[line]
    on_two = (line[:, 0] >= 0) & ((line[:, 0] == line[:, 1]) != (line[:, 1] == line[:, 2]))
    return on_two & (np.abs(rank[:, 0] - rank[:, 2]) <= 1)


def _kept_triangles(mesh: Delaunay, sites: int, between_contours: np.ndarray, has_holes: bool) -> np.ndarray:
    """Return a mask of the triangles of the hull. The `mesh` has so many `sites`, followed by the far corners."""
    corners = mesh.points[mesh.simplices]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    is_outer = (mesh.simplices >= sites).any(axis=1)
    if is_outer.all():
        return ~is_outer
    usual_gap = np.quantile(longest[~is_outer], _USUAL_QUANTILE)
    is_long = longest > _BAY_IN_GAPS * usual_gap
    supports = (longest[:, None] <= _BAY_IN_GAPS * _gaps(mesh)[mesh.simplices]) | between_contours[:, None]
    supports |= _beside_thin_walls(mesh, longest, is_long & ~is_outer)
    supports &= (is_long & ~is_outer)[:, None]
    is_void = is_outer | (is_long & ~_well_supported(mesh, supports, longest))
    group = _groups(mesh, is_void)
    is_hole = is_void & has_holes & (longest > _HOLE_IN_GAPS * usual_gap)
    kept = ~np.isin(group, group[is_outer | is_hole])
    # A site that has lost all its triangles keeps its smallest, and so stays joined to the rest.
    triangle = np.repeat(np.arange(len(kept)), 3)
    order = np.lexsort((np.where(kept, 0, np.where(is_outer, np.inf, longest))[triangle], mesh.simplices.ravel()))
    kept[triangle[order[np.diff(mesh.simplices.ravel()[order], prepend=-1) != 0]]] = True
    return kept & ~is_outer


def _gaps(mesh: Delaunay) -> np.ndarray:
    """Return the diameter of each site's largest circumcircle on the side opposite to its largest of all."""
    corners = mesh.points[mesh.simplices]
    one, other = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    across = one * (other**2).sum(axis=1, keepdims=True) - other * (one**2).sum(axis=1, keepdims=True)
    centres = corners[:, 0] + across[:, ::-1] * (-1, 1) / np.maximum(2 * cross(one, other), 1e-30)[:, None]
    site, spokes = mesh.simplices.ravel(), (centres[:, None] - corners).reshape(-1, 2)
    radii = np.linalg.norm(spokes, axis=1)
    order = np.lexsort((radii, site))
    largest, gaps = np.zeros(len(mesh.points), int), np.zeros(len(mesh.points))
    last = order[np.diff(site[order], append=-1) != 0]
    largest[site[last]] = last
    opposite = (spokes * spokes[largest[site]]).sum(axis=1) < _OPPOSITE * radii * radii[largest[site]]
    np.maximum.at(gaps, site[opposite], 2 * radii[opposite])
    return gaps


def _beside_thin_walls(mesh: Delaunay, longest: np.ndarray, is_long: np.ndarray) -> np.ndarray:
    """Return a mask (t, 3) of the corners at which only a thin wall of sites parts a long strip from another gap.

    That finds the strips between tracks with noisy positions, where no one site borders the gaps on both sides.
    `longest` is the longest side of each triangle, and `is_long` marks those that may be eroded.
    """
    corners, group = mesh.points[mesh.simplices], _groups(mesh, is_long)
    areas = cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2
    area, width = np.bincount(group, areas), np.bincount(group, areas * longest)
    strips = np.flatnonzero(is_long & (area**3 > _STRIP_LENGTH * width**2)[group])
    outward = corners[strips] - corners[strips].mean(axis=1, keepdims=True)
    reach = longest[strips, None] / _BAY_IN_GAPS
    probes = corners[strips] + outward * (reach / np.linalg.norm(outward, axis=2))[:, :, None]
    clear = cKDTree(mesh.points).query(probes)[0] > reach - _THIN_WALL * longest[strips, None]
    thin = np.zeros(mesh.simplices.shape, bool)
    in_hull = Hull(mesh.points[: -len(_FAR_CORNERS)]).holds(Points(probes.reshape(-1, 2)))
    thin[strips] = clear & in_hull.reshape(clear.shape)
    return thin


def _well_supported(mesh: Delaunay, supports: np.ndarray, longest: np.ndarray) -> np.ndarray:
    """Return a mask of the triangles in connected groups that enough sites in different places speak for.

    `supports` (t, 3) marks the corners that speak for their triangle, and `longest` is each triangle's longest side.
    """
    group, sizes = _groups(mesh, supports.sum(axis=1) > 0), np.zeros(len(longest))
    np.maximum.at(sizes, group, longest)
    triangle, corner = np.nonzero(supports)
    owner = group[triangle]
    squares = np.round(mesh.points[mesh.simplices[triangle, corner]] / (_SAME_PLACE * sizes[owner, None]))
    voters = np.unique(np.column_stack([owner, squares.astype(np.int64)]), axis=0)[:, 0]
    return np.bincount(voters, minlength=len(group))[group] >= _MIN_SUPPORT


def _groups(mesh: Delaunay, chosen: np.ndarray) -> np.ndarray:
    """Return a number for each triangle, which `chosen` triangles share if they are connected through their sides."""
    triangle, side = np.nonzero(chosen[:, None] & chosen[mesh.neighbors] & (mesh.neighbors >= 0))
    return connected_groups(triangle, mesh.neighbors[triangle, side], len(chosen))
