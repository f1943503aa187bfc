"""The check after the fit: the DEM must agree with its own data.

A *miss* is the DEM's height less that of a vertex. The DEM is read from its tiles as they are written, at a sample of
each input and at a lattice of *probes*, so the check needs no fit of its own and takes little time.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from ..dem.terrain import CellLocator, Terrain
from ..geometry.boxes import in_bounds
from ..geometry.grid import Grid, Tile, cells_around
from ..ingest.heights.source import MAX_NAMES_LISTED
from ..runtime.feedback import Feedback
from ..runtime.messages import Message, as_height, as_length
from ..runtime.notices import Notice, Place
from ..screening.ground import Sample
from .accuracy import is_dropped

#: The number of probes along each side of the DEM.
_PROBES = 40
#: A miss is large if it exceeds the rise across its cells, plus so many likely errors and this share of the relief.
_ERRORS, _RELIEF_SHARE = 4.0, 0.02
#: The share of an input's vertices from which large misses get a warning. Fewer are blunders, which have their own.
_MANY = 0.1
#: An input looks like noise if its RMS miss is over this fraction of its own scatter, and over so many metres.
_NOISE_SHARE, _NOISE_METRES = 0.6, 0.5
#: A DEM is nearly empty if under this share of its cells have a height.
_EMPTY = 0.01
#: A cell is far from the data beyond this fraction of the DEM's longer side, and beyond so many times the
#: distance within which a quarter of the cells lie. Between evenly spaced tracks, a fifth of the cells are so far.
_FAR_SIDE, _FAR_SPACINGS = 0.1, 3.2
#: The share of the cells from which those that are far from the data get a warning.
_MUCH = 0.25


@dataclass(frozen=True)
class Overruled:
    """A part of the map in which data has no say, which `holds` tells. `reason` follows "of it lies" in a warning.

    Without a reason, the user has asked for that. Inputs with the `role` are what overrules the others.
    """

    holds: Callable[[np.ndarray], np.ndarray]
    reason: str = ""
    role: str = ""


class DataCheck:
    """Reads a DEM on a `grid` at the `samples` of its inputs. The `locator` finds the cells at their positions."""

    def __init__(self, samples: Sequence[Sample], grid: Grid, locator: CellLocator) -> None:
        self._samples, self._grid, self._locator = samples, grid, locator
        position = locator.position(np.concatenate([np.empty((0, 2)), *(sample.xyz[:, :2] for sample in samples)]))
        cells, self._weights = cells_around(np.nan_to_num(position, nan=-9).clip(-9, max(grid.cols, grid.rows) + 9))
        self._is_on_grid = in_bounds(position[:, 0], position[:, 1], (-1, -1, grid.cols + 1, grid.rows + 1))
        axes = (np.unique(((np.arange(_PROBES) + 0.5) * side / _PROBES).astype(int)) for side in (grid.cols, grid.rows))
        probes = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        #: The four cells around each vertex and then the probes, and their heights once they have been read.
        self._cols, self._rows = np.concatenate([cells.reshape(-1, 2), probes]).T
        self._z = np.full(len(self._rows), np.nan)
        self._by_row = np.argsort(self._rows)
        self._sorted_rows = self._rows[self._by_row]

    def add(self, tile: Tile) -> None:
        """Read the cells that lie in a `tile`."""
        window = tile.window
        some = self._by_row[slice(*np.searchsorted(self._sorted_rows, [window.row, window.row + window.rows]))]
        some = some[(self._cols[some] >= window.col) & (self._cols[some] < window.col + window.cols)]
        self._z[some] = tile.z[self._rows[some] - window.row, self._cols[some] - window.col]

    def read(self, terrain: Terrain, feedback: Feedback) -> None:
        """Read all the cells from a `terrain` that is not drawn."""
        cols, rows = self._cols, self._rows
        some = (cols >= 0) & (cols < self._grid.cols) & (rows >= 0) & (rows < self._grid.rows)
        self._z[some] = terrain.heights(self._locator.centres(rows[some], cols[some]), feedback=feedback)[0]

    def of_inputs(
        self, noise: float, overruled: Sequence[Overruled], is_cut: Callable[[Sample], bool], dropped: frozenset[str]
    ) -> tuple[list[dict[str, Any]], list[Notice]]:
        """Return the summary's entry for each input, and the warnings on them.

        `noise` is the likely error of heights that state none. `is_cut` says whether the user has chosen a DEM that
        may leave an input out. `dropped` is as in `Terrain`.
        """
        around, start = self._z[: self._weights.size].reshape(4, -1), 0
        heights = np.concatenate([np.zeros(0), *(sample.xyz[:, 2] for sample in self._samples)])
        heights = heights[~np.isnan(heights)]
        relief = float(np.ptp(np.quantile(heights, [0.02, 0.98]))) if len(heights) else 0.0
        entries, notices = [], []
        for sample in self._samples:
            rows, start = slice(start, start + len(sample.xyz)), start + len(sample.xyz)
            misses = _Misses(sample, around[:, rows], self._weights[:, rows], self._is_on_grid[rows], noise, relief)
            misses.drop(dropped)
            for part in overruled:
                notices += misses.overrule(part)
            entries.append(misses.entry())
            notices += misses.warnings(is_cut(sample))
        return entries, notices

    def of_cover(self, share: float, low: float, high: float, covered: Sequence[Overruled] | None) -> list[Notice]:
        """Return the warnings on a DEM that has heights from `low` to `high` in this `share` of its cells.

        Lakes and TINs are the `covered` parts, which count as data. That is None if the user has chosen the ground.
        """
        notices = []
        if high - low <= 1e-6 * abs(high):
            names = ", ".join(sample.name for sample in self._samples[:MAX_NAMES_LISTED])
            message = Message(
                "The DEM is level, at {z}. Check that [[z_field]] names the heights of {names}.",
                z=as_height(high),
                names=names,
            )
            notices.append(Notice("level_dem", message))
        if share < _EMPTY:
            message = Message(
                "Only {share:.2%} of the cells have a height. Check the CRS of each input, and any [[bounds]], "
                "[[boundary]] or [[max_distance]].",
                share=share,
            )
            notices.append(Notice("nearly_empty", message))
        return notices if covered is None else notices + self._far_from_data(covered)

    def _far_from_data(self, covered: Sequence[Overruled]) -> list[Notice]:
        """Return a warning if much of the DEM lies far from any data."""
        probes = self._weights.size + np.flatnonzero(~np.isnan(self._z[self._weights.size :]))
        data = [sample for sample in self._samples if sample.points.role not in ("cliffs", "streams", "sinks")]
        if not len(probes) or all(sample.points.role == "tin" for sample in data):
            return []
        xy = self._locator.centres(self._rows[probes], self._cols[probes])
        tree = cKDTree(np.concatenate([sample.xyz[:, :2] for sample in data]), balanced_tree=False)
        distances = tree.query(xy)[0]
        spacing = np.quantile(distances, _MUCH)
        limit = max(_FAR_SIDE * self._grid.cell * max(self._grid.cols, self._grid.rows), _FAR_SPACINGS * spacing)
        for part in covered:
            distances[part.holds(xy)] = 0
        is_far = distances > limit
        if is_far.mean() < _MUCH:
            return []
        message = Message(
            "{share:.0%} of the DEM lies over {limit} from any data, where its heights are guesses. [[hull concave]] "
            "or [[max_distance]] leaves such ground out.",
            share=is_far.mean(),
            limit=as_length(limit, ".3g"),
        )
        x, y = xy[distances.argmax()].tolist()
        farthest = Place("the farthest cell", x, y, as_length(distances.max(), ".3g") + " off")
        return [Notice("far_from_data", message, (farthest,), 1)]


class _Misses:
    """The misses at a `sample`, from the heights (4, k) of the cells `around` its vertices and their `weights`."""

    def __init__(
        self,
        sample: Sample,
        around: np.ndarray,
        weights: np.ndarray,
        is_on_grid: np.ndarray,
        noise: float,
        relief: float,
    ) -> None:
        self._sample, z, is_known = sample, sample.xyz[:, 2], ~np.isnan(around)
        self._is_inside, self._is_on_dem = is_known.all(axis=0), is_known.any(axis=0)
        if not sample.points.is_supporting:  # The hull holds it all, though a sharp corner may hold no cell.
            self._is_on_dem = is_on_grid
        self._is_used = self._is_on_dem.copy()
        weights = is_known * (weights + 1e-9)
        with np.errstate(invalid="ignore"):
            self._dem = (weights * np.nan_to_num(around)).sum(axis=0) / weights.sum(axis=0)
        self._miss = self._dem - z
        rise = np.fmax.reduce(around) - np.fmin.reduce(around)
        likely = np.maximum(np.nan_to_num(sample.points.stated_errors()), noise)
        least = _ERRORS * likely + _RELIEF_SHARE * relief + 1e-6 * np.abs(z) + sample.step / 2 * sample.is_lines
        self._excess = np.abs(self._miss) - rise
        self._is_large = self._is_inside & (self._excess > least)

    def drop(self, labels: frozenset[str]) -> None:
        """Count the features with these `labels` as unused, and leave them out of the figures."""
        is_kept = ~is_dropped(self._sample.points, labels)
        self._is_used &= is_kept
        self._is_inside &= is_kept

    def overrule(self, part: Overruled) -> list[Notice]:
        """Count the vertices in a `part` of the map as unused. Return a warning if much of the input is lost there."""
        sample = self._sample
        if part.role == sample.points.role or (part.role and np.isnan(self._miss).all()):
            return []
        is_lost = self._is_used & part.holds(sample.xyz[:, :2])
        on_dem, self._is_used = max(1, self._is_on_dem.sum()), self._is_used & ~is_lost
        # Data that agrees with what overrules it, as returns from the water of a lake do, is no loss.
        differs = is_lost & (self._is_large | (self._excess > (sample.points.source.metre or 1.0) * _NOISE_METRES))
        if not part.reason or differs.sum() < _MANY * on_dem:
            return []
        message = f"{sample.name} is overruled: {is_lost.sum() / on_dem:.0%} of it lies " + part.reason
        return [self._notice("overruled", message, differs)]

    def entry(self) -> dict[str, Any]:
        """Return the summary's entry. Beside nodata the DEM is read only roughly, so other vertices count first."""
        misses = self._miss[self._is_inside if self._is_inside.any() else self._is_on_dem]
        misses = np.abs(misses[~np.isnan(misses)])
        return {
            "name": self._sample.name,
            "vertices": self._sample.vertices,
            "checked": len(self._miss),
            "used": float(self._is_used.mean()),
            "rms": float(np.sqrt(np.mean(misses**2))) if len(misses) else None,
            "largest": float(misses.max()) if len(misses) else None,
        }

    def warnings(self, is_cut: bool) -> list[Notice]:
        """Return a warning if the input lies off the DEM although it `is_cut` by no option, or is missed by far."""
        sample, layer = self._sample, self._sample.points
        # Supporting lines are often those of a whole region.
        if self._is_on_dem.mean() <= (0 if layer.is_supporting else 0.5) and not is_cut:
            message = Message(
                "{name} is not used: {share:.0%} of it lies outside the DEM. Check its CRS.",
                name=sample.name,
                share=1 - self._is_on_dem.mean(),
            )
            return [self._notice("unused_input", message, ~self._is_on_dem)]
        rows = self._is_used & self._is_inside & ~np.isnan(self._miss)
        if not rows.any():
            return []
        rms = float(np.sqrt(np.mean(self._miss[rows] ** 2)))
        least = max(_NOISE_SHARE * float(sample.xyz[rows, 2].std()), _NOISE_METRES * (layer.source.metre or 1.0))
        is_noise = not layer.is_supporting and rows.sum() > 1 / _MANY and np.median(self._excess[rows]) > least / 2
        if self._is_large[rows].mean() < _MANY and not (is_noise and rms > least):
            return []
        message = Message(
            "The DEM misses {name} by {rms} (RMS), which is {how}. Check that input's field and unit, and whether "
            "other data contradicts it. If the cells are too coarse for it, give a finer [[resolution]].",
            name=sample.name,
            rms=as_height(rms, ".3g"),
            how="much of what its heights vary by" if is_noise else "far more than its likely error",
        )
        return [self._notice("missed_data", message, rows & (self._is_large | is_noise))]

    def _notice(self, code: str, message: str, which: np.ndarray) -> Notice:
        """Return a warning with the places of the vertices that are marked in `which`, the largest miss first."""
        rows = np.flatnonzero(which)
        rows = rows[np.argsort(-np.abs(self._miss[rows]), kind="stable")]
        details = (
            "" if np.isnan(self._miss[row]) else as_height(z) + " where the DEM has " + as_height(self._dem[row])
            for row, z in zip(rows, self._sample.xyz[rows, 2], strict=True)
        )
        return Notice(code, message, self._sample.places(rows, details), len(np.unique(self._sample.points.ids[rows])))


def describe_agreement(entries: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return the summary's `entries` as lines of text, such as "map.shp: 100% used, missed by 0.12 RMS and ..."."""
    lines: list[str] = []
    for entry in entries[:MAX_NAMES_LISTED]:
        lines.append(f"{entry['name']}: {entry['used']:.0%} used")
        if entry["rms"] is not None:
            rms, largest = as_height(entry["rms"], ".3g"), as_height(entry["largest"], ".3g")
            lines[-1] += ", missed by " + rms + " RMS and " + largest + " at most"
    return lines + ([f"and {len(entries) - len(lines):,} more"] if len(entries) > len(lines) else [])
