"""Sets of a raster's cells, stored as runs along its rows, so that the voids of a huge raster take little memory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..geometry.grid import Window
from ..runtime.arrays import connected_groups, ranges

#: Cell (row, col) has the key ``row * _STRIDE + col``. The stride exceeds any raster's width.
_STRIDE = 2**32


@dataclass(frozen=True)
class Runs:
    """Runs of cells, in reading order. Each starts at the key in `starts`, and ends before that in `stops`."""

    starts: np.ndarray
    stops: np.ndarray

    @classmethod
    def of(cls, mask: np.ndarray, window: Window) -> Runs:
        """Return the runs of the cells that are true in the `mask` of a `window`."""
        padded = np.zeros((window.rows, window.cols + 2), bool)
        padded[:, 1:-1] = mask
        row, col = np.divmod(np.flatnonzero(padded[:, 1:] != padded[:, :-1]), window.cols + 1)
        keys = (row.astype(np.int64) + window.row) * _STRIDE + col + window.col
        return cls(keys[::2].copy(), keys[1::2].copy())

    @classmethod
    def none(cls) -> Runs:
        return cls(np.empty(0, np.int64), np.empty(0, np.int64))

    @classmethod
    def of_cells(cls, rows: np.ndarray, cols: np.ndarray, stops: np.ndarray | None = None) -> Runs:
        """Return the runs of these cells, in any order, each with the cells after it up to the column in `stops`."""
        keys = rows.astype(np.int64) * _STRIDE
        return cls.union([cls(keys + cols, keys + (cols + 1 if stops is None else stops))])

    @classmethod
    def union(cls, parts: Sequence[Runs]) -> Runs:
        """Return the cells that are in any of the `parts`, of which there must be at least one."""
        starts, stops = np.concatenate([part.starts for part in parts]), np.concatenate([part.stops for part in parts])
        starts.sort(kind="stable")
        stops.sort(kind="stable")
        is_first = np.ones(len(starts), bool)
        is_first[1:] = starts[1:] > stops[:-1]
        return cls(starts[is_first], stops[np.roll(is_first, -1)])

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: np.ndarray | slice) -> Runs:
        return Runs(self.starts[index], self.stops[index])

    @property
    def rows(self) -> np.ndarray:
        return self.starts // _STRIDE

    @property
    def first_cols(self) -> np.ndarray:
        return self.starts % _STRIDE

    @property
    def stop_cols(self) -> np.ndarray:
        return self.stops % _STRIDE

    @property
    def window(self) -> Window:
        """The bounding box of the runs, of which there must be at least one."""
        row, col = int(self.rows.min()), int(self.first_cols.min())
        return Window(row, col, int(self.rows.max()) + 1 - row, int(self.stop_cols.max()) - col)

    @property
    def lengths(self) -> np.ndarray:
        return self.stops - self.starts

    @property
    def area(self) -> int:
        return int(self.lengths.sum())

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the row and the column of every cell, run after run."""
        return np.divmod(ranges(self.starts, self.lengths), _STRIDE)

    def find(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Return the index of the run that holds each of these cells, or -1."""
        keys = rows.astype(np.int64) * _STRIDE + cols
        index = np.searchsorted(self.starts, keys, "right") - 1
        return np.where(keys < self.stops[index], index, -1) if len(self) else index

    def numbers(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Return where each of these cells, which must be in the runs, stands in the order of `cells`."""
        run = self.find(rows, cols)
        return (np.cumsum(self.lengths) - self.lengths - self.first_cols)[run] + cols

    def meeting(self, window: Window) -> np.ndarray:
        """Return the indices of the runs that have a cell in the `window`."""
        left = np.arange(window.row, window.row + window.rows, dtype=np.int64) * _STRIDE + max(window.col, 0)
        first = np.searchsorted(self.stops, left, "right")
        return ranges(first, np.searchsorted(self.starts, left + window.cols + min(window.col, 0)) - first)

    def mask(self, window: Window) -> np.ndarray:
        """Return which cells (rows, cols) of the `window` are in the runs. It may reach beyond the raster."""
        near, mask = self[self.meeting(window)], np.zeros((window.rows, window.cols), bool)
        first, stop = ((keys % _STRIDE - window.col).clip(0, window.cols) for keys in (near.starts, near.stops))
        mask.ravel()[ranges((near.rows - window.row) * window.cols + first, stop - first)] = True
        return mask

    def on_edge(self, rows: int, cols: int) -> np.ndarray:
        """Return which runs touch the edge of a raster of this size."""
        return (self.rows == 0) | (self.rows == rows - 1) | (self.first_cols == 0) | (self.stop_cols == cols)

    def components(self, reach: int = 0) -> np.ndarray:
        """Return a label from 0 upwards for each run, which is the same for runs that are connected.

        Cells are connected if they share a side, or else if they are at most `reach` rows and columns apart.
        """
        labels, count = np.arange(len(self), dtype=np.int32), len(self)
        for down in range(reach + 1) if reach else (1,):
            first = np.searchsorted(self.stops, self.starts + (down * _STRIDE - reach), "right")
            if not down:
                first = np.arange(1, len(self) + 1)
            met = np.searchsorted(self.starts, self.stops + (down * _STRIDE + reach)) - first
            some = np.flatnonzero(met)
            first, met = first[some], met[some]
            pairs = np.repeat(labels[some], met), labels[ranges(first, met)]
            if len(some):
                merged = connected_groups(*pairs, count)
                labels, count = merged[labels], int(merged.max()) + 1
        return labels


def sharing(labels: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return which of the `labels` are also among ``labels[chosen]``."""
    is_chosen = np.zeros(len(labels), bool)
    is_chosen[labels[chosen]] = True
    return is_chosen[labels]
