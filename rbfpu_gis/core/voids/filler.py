"""Fills the voids of a raster of any size, one block at a time.

A *group* is a void together with those so near that their equations are coupled (see `spline`). A small group is
solved whole, by the block that holds the north-west corner of its bounding box. A large one is solved in
`patches`, each block doing its own part.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import groupby

import numpy as np
from scipy import ndimage

from ..dem.derivatives import ReadHeights
from ..geometry.grid import TILE, Grid, Tile, Window
from ..runtime.feedback import Feedback
from ..runtime.parallel import ordered_map, thread_count
from .grain import CONTEXT, Grain, halve
from .patches import DEEP, FACTOR, PATCH_SIDE, Overview, fill_in_patches, reduced, without_partial_blocks
from .runs import Runs, sharing
from .spline import REACH, continuity_for, differences, solve

#: The side of a block, in cells. Larger blocks repeat less work along their edges, and take more memory.
BLOCK_SIDE = 2 * TILE
#: The most cells, and the longest side, of a small group. The time for each cell grows with the area.
_SMALL_AREA, _SMALL_SIDE = 20_000, 512
#: The most times that small groups are solved. Each time, the grain is taken from the last fill, which carries valleys
#: and ridges further in.
_PASSES = 3
#: The number of cells that all passes may solve together. A raster with more gets fewer passes. If even one pass
#: exceeds it, the spline gets no continuity, which makes its equations a third shorter.
_PASS_BUDGET = 3_000_000
#: The greatest depth, in cells, that is measured exactly for the limit on distance. The overview gives greater ones.
_EXACT_DEPTH = 512
#: Windows start and end on multiples of so many cells, so that all average the same blocks of cells.
_ALIGNMENT = 8
#: The most threads. Each holds a few blocks, and more would only wait for the raster to be read and written.
_MAX_THREADS = 6
#: The number of cells that are read at once. A file that is stored in strips is decoded once for so many.
_SPAN_CELLS = 12 * BLOCK_SIDE**2


@dataclass(frozen=True)
class _Block:
    """The work for a `core`: the heights `z` at the wider `window`, and the `small` runs in their `groups`.

    `large` is the part of the window that is needed for the large groups, if the core has any.
    """

    core: Window
    window: Window
    z: np.ndarray
    small: Runs
    groups: np.ndarray
    large: Window | None


def spans(rows: int, cols: int) -> Iterator[Window]:
    """Yield the windows in which a whole raster is best read: a row of tiles, or a long part of one."""
    for row in range(0, rows, TILE):
        for col in range(0, cols, step := _SPAN_CELLS // TILE):
            yield Window(row, col, min(TILE, rows - row), min(step, cols - col))


class Filler:
    """Gives heights to the cells `voids` of the raster of `shape` (rows, cols) that `read` returns.

    Cells that are farther than `max_distance` from a known one stay empty. It is in the unit of `cell_sides`, which are
    the height and the width of a cell. `continuity` is that of the `spline`.
    """

    def __init__(
        self,
        read: ReadHeights,
        shape: tuple[int, int],
        voids: Runs,
        continuity: float,
        *,
        with_std: bool = False,
        max_distance: float | None = None,
        cell_sides: tuple[float, float] = (1.0, 1.0),
        threads: int | None = None,
    ) -> None:
        self._read, self._shape, self._with_std = read, shape, with_std
        self._max_distance, self._cell_sides = max_distance, cell_sides
        self._threads = min(thread_count(threads), _MAX_THREADS)
        groups = voids.components(REACH)
        count = int(groups.max(initial=-1)) + 1
        top, left = (_extreme(np.minimum, at, groups, count) for at in (voids.rows, voids.first_cols))
        bottom, right = (_extreme(np.maximum, at, groups, count) for at in (voids.rows + 1, voids.stop_cols))
        is_small = (np.bincount(groups, voids.lengths, count) <= _SMALL_AREA) & (
            np.maximum(bottom - top, right - left) <= _SMALL_SIDE
        )
        self._large = voids[~is_small[groups]]
        owners = np.where(is_small, self._number(top, left), -1).astype(np.int32)[groups]
        order = np.argsort(owners, kind="stable")[len(self._large) :]
        self._small, self._groups, self._owners = voids[order], groups[order], owners[order]
        passes = _PASS_BUDGET // max(self._small.area + int(np.minimum(self._large.lengths, 4 * DEEP).sum()), 1)
        self._passes, self._continuity = min(max(passes, 1), _PASSES), continuity if passes else 0.0
        self._overviews: dict[str, Overview] = {}

    def tiles(self, feedback: Feedback) -> Iterator[Tile]:
        """Yield every tile of the filled raster. Cells that were known have a standard error of zero."""
        overview, feedback = feedback.split(overview=1 if len(self._large) else 0, cells=4)
        if len(self._large):
            self._fill_overview(overview)
        waiting: dict[int, list[np.ndarray]] = {}
        done = 0
        for core, z, sigma, filled in ordered_map(
            partial(self._fill, feedback=feedback), self._blocks(), self._threads
        ):
            # A small group may reach into later blocks, but never into earlier ones.
            numbers = self._number(*filled[:2].astype(np.int64))
            for number in np.flatnonzero(np.bincount(numbers)).tolist():
                waiting.setdefault(number, []).append(filled[:, numbers == number])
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
        reading, filling = feedback.split(reading=3, filling=7)
        shape = (-(-self._shape[0] // FACTOR), -(-self._shape[1] // FACTOR))
        z, is_whole = np.empty(shape, self._read(Window(0, 0, 1, 1)).dtype), np.empty(shape, bool)
        for span in spans(*self._shape):
            reading.report(span.row / self._shape[0])
            means, whole = reduced(self._read(span))
            at = Window(span.row // FACTOR, span.col // FACTOR, *means.shape).slices
            z[at], is_whole[at] = means, whole
        if self._max_distance is not None and self._max_distance > _EXACT_DEPTH * min(self._cell_sides):
            distances = ndimage.distance_transform_edt(np.isnan(z), self._cell_sides).astype(np.float32)
            self._overviews["distance"] = Overview(FACTOR * distances)
        known = without_partial_blocks(z, is_whole)
        # Only the voids of the overview that hold large groups or lie within its spline's reach of them are filled.
        voids, large = Runs.of(np.isnan(known), Window(0, 0, *shape)), self._large
        under = Runs.of_cells(large.rows // FACTOR, large.first_cols // FACTOR, -(-large.stop_cols // FACTOR))
        is_needed = ndimage.maximum_filter(under.mask(Window(0, 0, *shape)), 5) & np.isnan(known)
        needed = Runs.of(is_needed, Window(0, 0, *shape))
        voids = voids[sharing(voids.components(), voids.find(needed.rows, needed.first_cols))]
        filler = Filler(
            lambda at: known[at.slices],
            shape,
            voids,
            continuity_for(differences(known)),
            with_std=self._with_std,
            threads=self._threads,
        )
        sigma = np.empty(shape if self._with_std else (0, 0), np.float32)
        for tile in filler.tiles(filling):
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
            for core, window, small, groups, large in work:
                z, inside = np.full((window.rows, window.cols), np.nan, heights.dtype), window.common(span)
                z[inside.within(window)] = heights[inside.within(span)]
                yield _Block(core, window, z, small, groups, large)

    def _work(self, core: Window) -> tuple[Window, Window, Runs, np.ndarray, Window | None]:
        """Return a block's fields, but for its heights."""
        number = np.int32(self._number(core.row, core.col))
        own = np.arange(np.searchsorted(self._owners, number), np.searchsorted(self._owners, number, "right"))
        own = own[np.argsort(self._groups[own], kind="stable")]  # The solver would take longer to sort the cells.
        small, large, needed = self._small[own], None, [core]
        if len(small):
            needed.append(_around([small.window], CONTEXT + REACH))
        if len(self._large.meeting(core)):
            near = _around([core], PATCH_SIDE)
            reach = min((self._max_distance or 0) / min(self._cell_sides), _EXACT_DEPTH)
            large = _around([self._large[self._large.meeting(near)].window.common(near)], CONTEXT + REACH, _ALIGNMENT)
            needed += [large, _around([large.common(core)], int(reach) + 1)]
        return core, _around(needed, 0, _ALIGNMENT), small, self._groups[own], large

    def _fill(self, block: _Block, feedback: Feedback) -> tuple[Window, np.ndarray, np.ndarray | None, np.ndarray]:
        """Return a block's core with its heights and errors, and the cells of its small groups, which are not in them.

        Those come as their rows, columns, heights and errors (4, n).
        """
        z, window, core = block.z, block.window, block.core.within(block.window)
        rows, cols = block.small.cells()
        small = (rows - window.row) * window.cols + cols - window.col
        is_empty = np.isnan(z.take(small))  # Other data may have given a height to a cell of a void.
        small, groups = small[is_empty], np.repeat(block.groups, block.small.lengths)[is_empty]
        filled, large = z.copy(), np.empty(0, np.int64)
        for done in range(self._passes if len(small) else 0):
            filled.put(small, solve(z, small, groups, Grain(filled, is_filled=done > 0), self._continuity, feedback))
        if block.large is not None:
            part = block.large.within(window)
            is_large, is_own = self._large.mask(window) & np.isnan(z), np.zeros(z.shape, bool)
            overview = self._overviews["z"].read(block.large)
            heights = fill_in_patches(
                z[part], is_large[part], overview, block.large, block.core, self._continuity, feedback
            )
            is_own[core] = is_large[core]
            np.copyto(filled[part], heights, where=is_own[part])
            large = np.flatnonzero(is_own)
        cells = np.append(small, large)
        if self._max_distance is not None and len(cells):
            filled.put(cells[self._distances(block, cells) > self._max_distance * (1 + 1e-9)], np.nan)
        sigma = (z * 0).astype(np.float32) if self._with_std else None
        if sigma is not None and len(cells):
            sigma.put(cells, self._errors(block, cells, len(small)))
        errors = np.zeros(len(small)) if sigma is None else sigma.take(small)
        sparse = np.array([rows[is_empty], cols[is_empty], filled.take(small), errors], float)
        return block.core, filled[core].copy(), None if sigma is None else sigma[core].copy(), sparse

    def _errors(self, block: _Block, cells: np.ndarray, small_count: int) -> np.ndarray:
        """Return the standard errors of a block's `cells`, of which the first `small_count` are in small groups."""
        depths = np.minimum(_distances(block.z, cells, (1.0, 1.0)), _SMALL_SIDE)
        rows, cols = np.add(np.divmod(cells, block.window.cols), [[block.window.row], [block.window.col]])
        to_edge = np.min([rows, cols, self._shape[0] - 1 - rows, self._shape[1] - 1 - cols], axis=0)
        errors, large = standard_errors(block.z, cells, depths, to_edge), slice(small_count, None)
        if block.large is not None:
            coarse = self._overviews["sigma"].read(block.window).take(cells[large])
            share = np.clip(depths[large] / DEEP - 0.5, 0, 1) * (coarse > 0)
            errors[large] += share * (np.nan_to_num(coarse) - errors[large])
        return errors

    def _distances(self, block: _Block, cells: np.ndarray) -> np.ndarray:
        """Return the distance of a block's `cells` from the nearest known cell, in the unit of the cells' sides."""
        distances = _distances(block.z, cells, self._cell_sides)
        if "distance" not in self._overviews:
            return distances
        coarse = self._overviews["distance"].read(block.window).take(cells)
        return np.where(distances > _EXACT_DEPTH * min(self._cell_sides), coarse, distances)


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


# The standard error of filled cells, from the roughness of the ground around their void.
#
# A cell's *depth* is its distance from the nearest known cell. Landforms smaller than that cannot be recovered, so the
# error is about the roughness of the known ground at that scale.

#: The depths, in cells, at which the roughness over blocks of 1, 2, 4 and 8 cells gives the error.
_DEPTHS = np.array([1.0, 2.0, 4.0, 8.0])
#: The error at those depths, over that roughness. It puts about 95% of true heights within 1.96 standard errors.
_FACTOR = 0.7
#: The factors on the error of a cell that has five known neighbours, and of one that has all eight.
_ENCLOSED = (0.6, 0.45)
#: The share by which the error is greater on the raster's edge.
_EXTRAPOLATED = 0.7
#: The power of the depth by which the error grows beyond the last of them, and at scales that no ground shows.
_GROWTH = 0.7
#: The standard deviations, in blocks, of the weights that average the roughness. Less is more local, and noisier.
_SPREADS = (4.0, 3.0, 2.0, 1.5)
#: The weight of the next wider average, which takes over where few known cells are near.
_WIDER_WEIGHT = 0.02


def standard_errors(z: np.ndarray, cells: np.ndarray, depths: np.ndarray, to_edge: np.ndarray) -> np.ndarray:
    """Return the standard errors of the `cells` (n,), which are flat indices into the heights `z` (rows, cols).

    `to_edge` is the distance of each from the raster's edge, in cells.
    """
    position, errors = np.array(np.divmod(cells, z.shape[1])), np.zeros((len(_DEPTHS), len(cells)))
    is_known = ~np.isnan(z)
    for level, spread in enumerate(_SPREADS):
        if level:
            z = halve(_even(z, np.nan)) / 4
        roughness = _roughness(z, spread)
        if roughness is not None:
            errors[level] = _FACTOR * _read(roughness, position, 2**level)
        elif level:
            errors[level] = errors[level - 1] * (_DEPTHS[level] / _DEPTHS[level - 1]) ** _GROWTH
        elif is_known.any():  # The known cells are scattered, so only their variation tells.
            errors[level] = np.std(z[is_known]) * min(1.0, (is_known.sum()) ** -0.25)
    level = np.interp(np.log(depths), np.log(_DEPTHS), np.arange(len(_DEPTHS)))
    lower, each = np.minimum(level.astype(int), len(_DEPTHS) - 2), np.arange(len(cells))
    between = errors[lower, each] ** (lower + 1 - level) * errors[lower + 1, each] ** (level - lower)
    # A cell with known neighbours on several sides is surer, and one with no known ground beyond it is less sure.
    around = np.add.outer(np.array([-1, 0, 1]) * is_known.shape[1], (-1, 0, 1)).ravel()
    between *= np.interp(sum(is_known.take(cells + step) for step in around), (0, 5, 8), (1.0, *_ENCLOSED))
    between *= 1 + _EXTRAPOLATED * (depths / (depths + to_edge)) ** 2
    return between * np.maximum(depths / _DEPTHS[-1], 1) ** _GROWTH


def _roughness(z: np.ndarray, spread: float) -> np.ndarray | None:
    """Return the local root mean square of the second differences of `z`, or None if it has none."""
    sums = np.zeros((2, *z.shape), np.float32)
    for heights, totals in ((z, sums), (z.T, sums.transpose(0, 2, 1))):
        squares = np.square(np.diff(heights, 2, axis=0))
        totals[0, 1:-1] += np.nan_to_num(squares)
        totals[1, 1:-1] += ~np.isnan(squares)
    return np.sqrt(_local_mean(sums, spread)) if sums[1].any() else None


def _local_mean(sums: np.ndarray, spread: float) -> np.ndarray:
    """Return the local mean, everywhere, of values whose sums and counts are in `sums` (2, rows, cols)."""
    if max(sums.shape[1:]) == 1:
        return sums[0] / sums[1]
    wider = _local_mean(halve(_even(sums, 0)) / 4, spread)
    wider = ndimage.uniform_filter(wider.repeat(2, 0).repeat(2, 1), 3)[: sums.shape[1], : sums.shape[2]].clip(0)
    total, count = ndimage.gaussian_filter(sums, (0, spread, spread), mode="constant", truncate=2.5)
    return (total + _WIDER_WEIGHT * wider) / (count + _WIDER_WEIGHT)


def _even(values: np.ndarray, padding: float) -> np.ndarray:
    """Return the `values` padded to an even number of rows and columns."""
    widths = [(0, 0)] * (values.ndim - 2) + [(0, side % 2) for side in values.shape[-2:]]
    return np.pad(values, widths, constant_values=padding)


def _read(blocks: np.ndarray, position: np.ndarray, side: int) -> np.ndarray:
    return ndimage.map_coordinates(blocks, (position + 0.5) / side - 0.5, order=1, mode="nearest")
