"""Fills the voids of a raster of any size, one block at a time.

A *group* is a void together with those so near that their equations are coupled (see `spline`). A small group is
solved whole, by the block that holds the north-west corner of its bounding box. A large one takes the heights deep
inside it from a filled `overview`. Its cells nearer to the rim are solved in overlapping square *patches*, which are
blended by a partition of unity. The patches lie on one lattice for the whole raster, so blocks meet without seams.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from scipy import ndimage

from ..dem.derivatives import ReadHeights
from ..geometry.grid import TILE, Grid, Tile, Window
from ..runtime.feedback import Feedback
from ..runtime.parallel import ordered_map, thread_count
from .errors import standard_errors
from .grain import CONTEXT, Grain, halve
from .overview import FACTOR, Overview, reduced, without_partial_blocks
from .runs import Runs
from .spline import REACH, solve

#: The side of a block, in cells. Larger blocks repeat less work along their edges, and take more memory.
BLOCK_SIDE = 2 * TILE
#: The most cells, and the longest side, of a small group. The time for each cell grows with the area.
_SMALL_AREA, _SMALL_SIDE = 10_000, 256
#: The depth, in cells, from which a large group takes its heights from the overview. More is slower, and no truer.
_DEEP = 16
#: The distance between patches, and the width of their overlap, in cells. A wider overlap is slower, and blends softer.
_PATCH_STEP, _PATCH_OVERLAP = 48, 24
#: The most times that small groups are solved. Each time, the grain is taken from the last fill, which carries valleys
#: and ridges further in.
_PASSES = 3
#: The number of cells that all passes may solve together. Beyond it, a raster gets fewer passes, down to one.
_PASS_BUDGET = 3_000_000
#: The greatest depth, in cells, that is measured exactly for the limit on distance. The overview gives greater ones.
_EXACT_DEPTH = 512
#: The most threads. Each holds a few blocks, and more would only wait for the raster to be read and written.
_MOST_THREADS = 6
#: The number of cells that are read at once. A file that is stored in strips is decoded once for so many.
_SPAN_CELLS = 12 * BLOCK_SIDE**2


@dataclass(frozen=True)
class _Block:
    """The work for a `core`: the heights `z` at the wider `window`, and the `small` runs in their `groups`."""

    core: Window
    window: Window
    z: np.ndarray
    small: Runs
    groups: np.ndarray
    has_large: bool


def spans(rows: int, cols: int) -> Iterator[Window]:
    """Yield the windows in which a whole raster is best read: a row of tiles, or a long part of one."""
    for row in range(0, rows, TILE):
        for col in range(0, cols, step := _SPAN_CELLS // TILE):
            yield Window(row, col, min(TILE, rows - row), min(step, cols - col))


class Filler:
    """Gives heights to the cells `voids` of the raster of `shape` (rows, cols) that `read` returns.

    Cells that are farther than `max_distance` from a known one stay empty. It is in the unit of `cell_sides`, which are
    the height and the width of a cell.
    """

    def __init__(
        self,
        read: ReadHeights,
        shape: tuple[int, int],
        voids: Runs,
        *,
        with_std: bool = False,
        max_distance: float | None = None,
        cell_sides: tuple[float, float] = (1.0, 1.0),
        threads: int | None = None,
    ) -> None:
        self._read, self._shape, self._with_std = read, shape, with_std
        self._max_distance, self._cell_sides = max_distance, cell_sides
        self._threads = min(thread_count(threads), _MOST_THREADS)
        groups = voids.components(REACH)
        count = int(groups.max(initial=-1)) + 1
        top, left = (_extreme(np.minimum, at, groups, count) for at in (voids.rows, voids.first_cols))
        bottom, right = (
            _extreme(np.maximum, at, groups, count) for at in (voids.rows + 1, voids.first_cols + voids.lengths)
        )
        is_small = (np.bincount(groups, voids.lengths, count) <= _SMALL_AREA) & (
            np.maximum(bottom - top, right - left) <= _SMALL_SIDE
        )
        self._large = voids[~is_small[groups]]
        owners = np.where(is_small, self._number(top, left), -1).astype(np.int32)[groups]
        order = np.argsort(owners, kind="stable")[len(self._large) :]
        self._small, self._groups, self._owners = voids[order], groups[order], owners[order]
        self._passes = int(np.clip(_PASS_BUDGET // max(self._small.area, 1), 1, _PASSES))
        self._overviews: dict[str, Overview] = {}

    def tiles(self, feedback: Feedback) -> Iterator[Tile]:
        """Yield every tile of the filled raster. Cells that were known have a standard error of zero."""
        if len(self._large):
            self._fill_overview(feedback.part(0, 0.2))
            feedback = feedback.part(0.2, 1)
        waiting: dict[int, list[np.ndarray]] = {}
        done = 0
        for core, z, filled in ordered_map(lambda block: self._fill(block, feedback), self._blocks(), self._threads):
            # A small group may reach into later blocks, but never into earlier ones.
            numbers = self._number(*filled[:2].astype(np.int64))
            for number in np.flatnonzero(np.bincount(numbers)).tolist():
                waiting.setdefault(number, []).append(filled[:, numbers == number])
            sigma = (z * 0).astype(np.float32) if self._with_std else None
            for rows, cols, heights, errors in waiting.pop(int(self._number(core.row, core.col)), ()):
                at = rows.astype(np.int64) - core.row, cols.astype(np.int64) - core.col
                z[at] = heights
                if sigma is not None:
                    sigma[at] = errors
            for part in Grid(0, 0, 1, core.cols, core.rows).windows():
                window = Window(core.row + part.row, core.col + part.col, part.rows, part.cols)
                yield Tile(window, z[part.slices], None if sigma is None else sigma[part.slices])
            done += z.size
            feedback.report(done / (self._shape[0] * self._shape[1]))

    def _number(self, row: np.ndarray | int, col: np.ndarray | int) -> np.ndarray:
        """Return the number, in reading order, of the block that holds each cell."""
        return np.asarray(row // BLOCK_SIDE * (self._shape[1] // BLOCK_SIDE + 1) + col // BLOCK_SIDE)

    def _fill_overview(self, feedback: Feedback) -> None:
        shape = (-(-self._shape[0] // FACTOR), -(-self._shape[1] // FACTOR))
        z, is_whole = np.empty(shape, self._read(Window(0, 0, 1, 1)).dtype), np.empty(shape, bool)
        for span in spans(*self._shape):
            feedback.report(0.3 * span.row / self._shape[0])
            means, whole = reduced(self._read(span))
            at = Window(span.row // FACTOR, span.col // FACTOR, *means.shape).slices
            z[at], is_whole[at] = means, whole
        if self._max_distance is not None and self._max_distance > _EXACT_DEPTH * min(self._cell_sides):
            distances = ndimage.distance_transform_edt(np.isnan(z), self._cell_sides).astype(np.float32)
            self._overviews["distance"] = Overview(FACTOR * distances)
        known = without_partial_blocks(z, is_whole)
        voids = Runs.of(np.isnan(known), Window(0, 0, *shape))
        filler = Filler(lambda at: known[at.slices], shape, voids, with_std=self._with_std, threads=self._threads)
        sigma = np.empty(shape if self._with_std else (0, 0), np.float32)
        for tile in filler.tiles(feedback.part(0.3, 1)):
            z[tile.window.slices] = tile.z
            if tile.sigma is not None:
                sigma[tile.window.slices] = tile.sigma
        self._overviews |= {"z": Overview(z)} | ({"sigma": Overview(sigma)} if self._with_std else {})

    def _blocks(self) -> Iterator[_Block]:
        """Yield the blocks in reading order. Only this thread reads the raster."""
        rows, cols = self._shape
        cores = Grid(0, 0, 1, cols, rows).windows(BLOCK_SIDE)
        for _, neighbours in groupby(cores, lambda core: (core.row, core.col * BLOCK_SIDE // _SPAN_CELLS)):
            work = [self._work(core) for core in neighbours]
            span = _around([window for _, window, *_ in work], 0).common(Window(0, 0, rows, cols))
            heights = self._read(span)
            for core, window, small, groups, has_large in work:
                z, inside = np.full((window.rows, window.cols), np.nan, heights.dtype), window.common(span)
                z[inside.within(window)] = heights[inside.within(span)]
                yield _Block(core, window, z, small, groups, has_large)

    def _work(self, core: Window) -> tuple[Window, Window, Runs, np.ndarray, bool]:
        """Return a block's fields, but for its heights."""
        number = np.int32(self._number(core.row, core.col))
        own = slice(np.searchsorted(self._owners, number), np.searchsorted(self._owners, number, "right"))
        small, has_large, needed = self._small[own], bool(len(self._large.meeting(core))), [core]
        if len(small):
            top, left = int(small.rows.min()), int(small.first_cols.min())
            size = int(small.rows.max()) + 1 - top, int((small.first_cols + small.lengths).max()) - left
            needed.append(_around([Window(top, left, *size)], CONTEXT + REACH))
        if has_large:
            reach = min((self._max_distance or 0) / min(self._cell_sides), _EXACT_DEPTH)
            needed.append(_around([core], max(_PATCH_STEP + _PATCH_OVERLAP + CONTEXT + REACH, int(reach) + 1)))
        return core, _around(needed, 0, multiple=8), small, self._groups[own], has_large

    def _fill(self, block: _Block, feedback: Feedback) -> tuple[Window, np.ndarray, np.ndarray]:
        """Return a block's core, its known heights, and the row, column, height and error (4, n) of filled cells."""
        z, window = block.z, block.window
        known = z[block.core.within(window)].copy()
        rows, cols = block.small.cells()
        cells = (rows - window.row) * window.cols + cols - window.col
        is_empty = np.isnan(z.take(cells))  # Other data may have given a height to a cell of a void.
        cells, groups = cells[is_empty], np.repeat(block.groups, block.small.lengths)[is_empty]
        if not len(cells) and not block.has_large:
            return block.core, known, np.empty((4, 0))
        grain, heights = Grain(z), np.empty(0)
        for done in range(self._passes if len(cells) else 0):
            if done:
                filled = z.copy()
                filled.put(cells, heights)
            heights = solve(z, cells, groups, Grain(filled, is_filled=True) if done else grain, feedback)
        small_count = len(cells)
        if block.has_large:
            more_cells, more_heights = self._fill_large(block, grain, feedback)
            cells, heights = np.append(cells, more_cells), np.append(heights, more_heights)
        errors = np.zeros(len(cells))
        if self._with_std:
            depths = np.minimum(_distances(z, cells, (1.0, 1.0)), _SMALL_SIDE)
            errors = standard_errors(z, cells, depths)
            if block.has_large:
                large = slice(small_count, None)
                share = np.clip(depths[large] / _DEEP - 0.5, 0, 1)
                coarse = self._overviews["sigma"].read(window).take(cells[large]).clip(0)
                errors[large] = np.where(coarse > 0, errors[large] * (1 - share) + coarse * share, errors[large])
        rows, cols = np.divmod(cells, window.cols)
        result = np.array([rows + window.row, cols + window.col, heights, errors], float)
        if self._max_distance is not None:
            distances = _distances(z, cells, self._cell_sides)
            if "distance" in self._overviews:
                coarse = self._overviews["distance"].read(window).take(cells)
                distances = np.where(distances > _EXACT_DEPTH * min(self._cell_sides), coarse, distances)
            result = result[:, distances <= self._max_distance * (1 + 1e-9)]
        return block.core, known, result

    def _fill_large(self, block: _Block, grain: Grain, feedback: Feedback) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells of large groups in a block's core, as flat indices into its window, and their heights."""
        window, is_known = block.window, ~np.isnan(block.z)
        is_large = self._large.mask(window) & ~is_known
        guided = np.where(is_large, self._overviews["z"].read(window), block.z)
        rows, cols = np.nonzero(is_large & _is_shallow(is_known))
        heights = guided.copy()
        core = block.core
        # Patches that are two steps apart do not overlap, so four calls solve them all.
        for odd_row, odd_col in np.ndindex(2, 2):
            patch_rows, down = _patches(window.row, window.rows, core.row, core.rows, odd_row)
            patch_cols, across = _patches(window.col, window.cols, core.col, core.cols, odd_col)
            weights = down[rows] * across[cols]
            own = np.flatnonzero(weights)
            if len(own):
                cells, groups = rows[own] * window.cols + cols[own], patch_rows[rows[own]] << 20 | patch_cols[cols[own]]
                change = solve(guided, cells, groups, grain, feedback) - guided.take(cells)
                heights.ravel()[cells] += weights[own] * change
        wanted = np.zeros_like(is_large)
        wanted[core.within(window)] = is_large[core.within(window)]
        cells = np.flatnonzero(wanted)
        return cells, heights.take(cells)


def _patches(start: int, count: int, core_start: int, core_count: int, odd: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of the `odd` or even patch that holds each of `count` cells along one axis, and its weight.

    The weight is zero between those patches, and in any that does not meet the core.
    """
    side = _PATCH_STEP + _PATCH_OVERLAP
    at = np.arange(start, start + count, dtype=np.int64)
    number, offset = np.divmod(at + (2 - odd) * _PATCH_STEP, 2 * _PATCH_STEP)
    t = np.clip(np.minimum(offset + 0.5, side - offset - 0.5) / _PATCH_OVERLAP, 0, 1)
    meets = (at - offset < core_start + core_count) & (at - offset + side > core_start)
    return number - number[0], t**3 * (10 - 15 * t + 6 * t**2) * meets


def _is_shallow(is_known: np.ndarray) -> np.ndarray:
    """Return which cells lie within about `_DEEP` of a known one. It is measured between blocks, which is quicker."""
    blocks = halve(halve(is_known))  # The sum of booleans is their "or".
    is_near = ndimage.distance_transform_edt(~blocks) <= _DEEP / FACTOR if blocks.any() else blocks
    return is_near.repeat(FACTOR, 0).repeat(FACTOR, 1)


def _distances(z: np.ndarray, cells: np.ndarray, cell_sides: tuple[float, float]) -> np.ndarray:
    """Return the distance from each of the `cells` to the nearest one that has a height in `z`."""
    is_empty = np.isnan(z)
    if is_empty.all():
        return np.full(len(cells), np.inf)
    nearest = ndimage.distance_transform_edt(is_empty, cell_sides, return_distances=False, return_indices=True)
    steps = nearest.reshape(2, -1)[:, cells] - np.divmod(cells, z.shape[1])
    return np.hypot(steps[0] * cell_sides[0], steps[1] * cell_sides[1])


def _extreme(kind: np.ufunc, values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """Return the least or the greatest of the `values` in each of `count` groups."""
    result = np.empty(count, np.int32)
    result[groups] = values = values.astype(np.int32)
    kind.at(result, groups, values)
    return result


def _around(windows: list[Window], margin: int, multiple: int = 1) -> Window:
    """Return the window that holds all the `windows` with a `margin`, and starts and ends on a `multiple` of cells."""
    top, left = (min(starts) - margin for starts in zip(*((each.row, each.col) for each in windows), strict=True))
    bottom, right = max(w.row + w.rows for w in windows) + margin, max(w.col + w.cols for w in windows) + margin
    top, left = top - top % multiple, left - left % multiple
    return Window(top, left, bottom - top + -bottom % multiple, right - left + -right % multiple)
