"""Practice maps: a window of a real DEM, contours of it as a cartographer might draw them, and our surface from those.

Positions are columns and rows of the window, and heights are in contour intervals.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import contourpy
import numpy as np
import rasterio
import shapely
from scipy import ndimage

from rbfpu_gis.core.constraints.contours.constraint import Contours
from rbfpu_gis.core.constraints.streams.constraint import Streams
from rbfpu_gis.core.dem.plan import plan_dem
from rbfpu_gis.core.dem.terrain import Altered
from rbfpu_gis.core.geometry.features import Features
from rbfpu_gis.core.geometry.lines import Lines
from rbfpu_gis.core.geometry.places import Cells
from rbfpu_gis.core.options import Options
from rbfpu_gis.core.rbf.targets import Raster
from rbfpu_gis.core.runtime.errors import InputError

#: The side of a window, in cells.
SIDE = 200
#: The least and the greatest mean distance between contours, in cells.
GAPS = (5.0, 17.0)
#: The least interval, as a multiple of the step to which a DEM's heights were rounded. Less would teach its terraces.
MIN_INTERVAL = 12
#: The share of the maps that have each trait.
CHANCES = {
    "rounded": 0.04,
    "smoothed": 0.25,
    "displaced": 0.15,
    "uneven": 0.15,
    "labels": 0.3,
    "spots": 0.3,
    "streams": 0.2,
}


@dataclass(frozen=True)
class Dem:
    """The heights `z` of a DEM, with NaN for nodata, and the `step` to which they were rounded."""

    name: str
    z: np.ndarray
    step: float

    @classmethod
    def read(cls, path: Path) -> Dem:
        with rasterio.open(path) as raster:
            z = raster.read(1, masked=True).astype(float).filled(np.nan)
        return cls(path.stem, z, float(np.median(np.diff(np.unique(z[~np.isnan(z)])))))


def practice_map(dems: Sequence[Dem], rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return a map of a random window of one of the `dems`, of which the larger are chosen more often.

    It holds the `truth` and the fitted `surface` (rows, cols), the mean `gap` between contours, the `spots` (k, 3), and
    the vertices and offsets of the `contours` and the `streams` as the fit resampled them.
    """
    sizes = np.array([dem.z.size**0.5 for dem in dems])
    while True:
        dem = dems[rng.choice(len(dems), p=sizes / sizes.sum())]
        has = {trait: rng.random() < chance for trait, chance in CHANCES.items()}
        if (truth := _window(dem, rng)) is None:
            continue
        if has["rounded"]:
            truth = ndimage.gaussian_filter(truth, rng.uniform(2, 8), mode="nearest")
        gap = np.exp(rng.uniform(*np.log(GAPS)))
        interval = gap * np.hypot(*np.gradient(truth)).mean()
        if interval <= MIN_INTERVAL * dem.step:
            continue
        truth = (truth - truth.min()) / interval + rng.random()
        layers = [_layer("contours", _contours(truth, gap, has, rng))]
        spots = _spot_heights(truth, rng) if has["spots"] else np.empty((0, 3))
        if len(spots):
            layers.append(Features("spots", spots, np.arange(len(spots)), role="points"))
        if has["streams"] and (streams := _streams(truth, rng)):
            layers.append(_layer("streams", streams))
        if len(np.unique(layers[0].xyz[:, 2])) < 3:
            continue
        try:
            fitted = _fit(layers, cell=rng.choice([0.6, 1, 1, 1, 1, 2, 3]))
        except InputError:
            continue
        return {"truth": truth.astype(np.float32), "gap": np.array(gap), "spots": spots, **fitted}


def _window(dem: Dem, rng: np.random.Generator) -> np.ndarray | None:
    """Return a window of the DEM's own cells, or a turned, stretched and scaled one. None if it meets nodata."""
    if rng.random() < 0.3:
        row, col = (rng.integers(length - SIDE + 1) for length in dem.z.shape)
        z = dem.z[row : row + SIDE, col : col + SIDE]
        return None if np.isnan(z).any() else z
    scale, angle, stretch = np.exp(rng.uniform(-0.4, 1.4)), rng.uniform(0, 2 * np.pi), np.exp(rng.normal(0, 0.1))
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    offsets = np.tensordot(scale * turn * (stretch, 1 / stretch), np.indices((SIDE, SIDE)) - SIDE / 2, 1)
    reach = np.abs(offsets).max(axis=(1, 2)).astype(int) + 2
    if (2 * reach >= dem.z.shape).any():
        return None
    row, col = rng.integers(np.array(dem.z.shape) - 2 * reach)
    z = dem.z[row : row + 2 * reach[0] + 1, col : col + 2 * reach[1] + 1]
    if np.isnan(z).any():
        return None
    z = ndimage.gaussian_filter(z, 0.3 * max(scale**2 - 1, 0) ** 0.5, mode="nearest")
    return ndimage.map_coordinates(z, offsets + reach[:, None, None], mode="nearest")


def _noise(size: float, rng: np.random.Generator) -> np.ndarray:
    """Return a random field of unit variance over the window, which is smooth over about `size` cells."""
    field = ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), size)
    return (field - field.mean()) / field.std()


def _contours(truth: np.ndarray, gap: float, has: dict[str, bool], rng: np.random.Generator) -> list[np.ndarray]:
    """Return the vertices (k, 3) of each contour."""
    drawn = truth
    if has["smoothed"]:
        drawn = ndimage.gaussian_filter(drawn, gap * rng.uniform(0.05, 0.2), mode="nearest")
    if has["displaced"]:
        moves = gap * rng.uniform(0.02, 0.08) * np.array([_noise(gap, rng), _noise(gap, rng)])
        drawn = ndimage.map_coordinates(drawn, np.indices(drawn.shape) + moves, mode="nearest")
    levels = np.arange(np.ceil(drawn.min()), drawn.max())
    traced = [(contourpy.contour_generator(z=drawn), levels)]
    if has["uneven"]:
        kind, odd = rng.integers(3), levels % 2 == 1
        left_out = (rng.random(len(levels)) < 0.25, odd & (levels > rng.uniform(0, drawn.max())), odd)[kind]
        traced = [(traced[0][0], levels[~left_out])]
        if kind == 2:  # Supplementary contours, which are drawn on the gentler ground only.
            slope = ndimage.gaussian_filter(np.hypot(*np.gradient(drawn)), gap)
            gentle = np.ma.masked_where(slope > np.quantile(slope, rng.uniform(0.2, 0.8)), drawn)
            traced.append((contourpy.contour_generator(z=gentle), levels[odd]))
    lines, tolerance = [], rng.uniform(0.05, 0.3)
    for tracer, some in traced:
        for level in some:
            for line in tracer.lines(level):
                for piece in _broken(line, rng) if has["labels"] else [line]:
                    if len(piece) > 4:
                        xy = shapely.get_coordinates(shapely.linestrings(piece).simplify(tolerance))
                        lines.append(np.insert(xy, 2, level, axis=1))
    return lines


def _broken(line: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Return the pieces of a line that remain between its labels."""
    pieces, start = [], 0
    while start < len(line):
        stop = start + rng.integers(40, 300)
        pieces.append(line[start:stop])
        start = stop + rng.integers(5, 16)
    return pieces


def _spot_heights(truth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the summits (k, 3), and on half of the maps some other places too."""
    marked = truth == ndimage.maximum_filter(truth, rng.integers(11, 41))
    marked |= rng.random(truth.shape) < rng.choice([0, 0, 3e-4, 1.5e-3])
    row, col = np.array(np.nonzero(marked[3:-3, 3:-3])) + 3
    return np.column_stack([col, row, truth[row, col]])


def _streams(truth: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Return the vertices (k, 3), without heights, of the lines along which much water would flow."""
    z, side = np.pad(truth, 1).ravel().tolist(), SIDE + 2
    seen = np.pad(np.zeros((SIDE - 2, SIDE - 2), bool), 2, constant_values=True).ravel().tolist()
    edge = np.flatnonzero(np.pad(np.pad(np.zeros((SIDE - 2, SIDE - 2)), 1, constant_values=1), 1)).tolist()
    queue, steps = sorted((z[cell], cell) for cell in edge), []
    around = [down * side + right for down, right in itertools.product((-1, 0, 1), repeat=2)]
    while queue:  # A priority flood from the edge: each cell drains to the one that reached it.
        cell = heapq.heappop(queue)[1]
        for step in around:
            if not seen[other := cell + step]:
                seen[other] = True
                steps.append((other, cell))
                heapq.heappush(queue, (z[other], other))
    drained = [1] * len(z)
    for cell, receiver in reversed(steps):
        drained[receiver] += drained[cell]
    pairs = np.array(steps)
    pairs = pairs[np.array(drained)[pairs[:, 0]] > np.exp(rng.uniform(np.log(200), np.log(2000)))]
    if not len(pairs):
        return []
    segments = shapely.linestrings(np.stack([pairs % side, pairs // side], axis=2) - 1.0)
    reaches = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(segments), directed=True))
    return [np.insert(shapely.get_coordinates(reach.simplify(0.7)), 2, np.nan, axis=1) for reach in reaches]


def _layer(role: str, lines: list[np.ndarray]) -> Features:
    offsets = np.cumsum([0, *map(len, lines)])
    return Features(role, np.concatenate([np.empty((0, 3)), *lines]), np.arange(len(lines)), offsets, role=role)


def _fit(layers: list[Features], cell: float) -> dict[str, np.ndarray]:
    """Return the unrefined surface at the window's cells, and the lines, for a DEM with cells of this size."""
    plan = plan_dem(layers, Options.from_keywords(resolution=float(cell), refine="no", threads=1))
    fitted = plan.ground if isinstance(plan, Altered) else plan
    surface, axis = fitted.surface, np.arange(SIDE, dtype=float)
    raster = Raster(axis, axis[::-1], fitted.mask.holds(Cells(axis, axis[::-1])))
    z = next(surface.interpolant.evaluate([raster], False))[0].reshape(SIDE, SIDE)[::-1]
    contours = next(each.lines for each in surface.constraints if isinstance(each, Contours))
    networks = [each.stream_network for each in surface.constraints if isinstance(each, Streams)]
    streams = Lines.concatenate([network for network in networks if network is not None])
    return {
        "surface": z.astype(np.float32),
        "contours": contours.xyz.astype(np.float32),
        "contours_offsets": contours.offsets,
        "streams": streams.xyz.astype(np.float32),
        "streams_offsets": streams.offsets,
    }
