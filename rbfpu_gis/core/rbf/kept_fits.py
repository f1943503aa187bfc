"""Fitted patches that are kept for a while, because the surface will be evaluated over the same ground again.

A *patch* is a ball with a local fit. Fitting it often costs more than evaluating it.
"""

from __future__ import annotations

import threading

import numpy as np

from .local import PatchFits

#: The most patches that are kept, at about 2 kB each. With fewer, the patches of a wide map are fitted twice.
_MAX_PATCHES = 128_000

#: The indices of some patches, and their fits.
Fitted = tuple[np.ndarray, PatchFits]


class KeptFits:
    """The most recently added fits of a cover with `count` patches."""

    def __init__(self, count: int) -> None:
        self._batch_of, self._row_of = np.full(count, -1, np.int32), np.zeros(count, np.int32)
        self._batches: dict[int, Fitted] = {}
        self._added = self._size = 0
        self._lock = threading.Lock()

    def add(self, patches: np.ndarray, fits: PatchFits) -> None:
        """Keep the `fits` of the patches with these indices, and drop the oldest batches if there are too many."""
        with self._lock:
            self._batches[self._added] = patches, fits
            self._batch_of[patches], self._row_of[patches] = self._added, np.arange(len(patches))
            self._added, self._size = self._added + 1, self._size + len(patches)
            while self._size > _MAX_PATCHES:
                dropped = self._batches.pop(next(iter(self._batches)))[0]
                self._batch_of[dropped], self._size = -1, self._size - len(dropped)

    def find(self, patches: np.ndarray) -> list[tuple[np.ndarray, PatchFits, np.ndarray]]:
        """Return each batch that holds some of the `patches`: their places in that array, its fits, and their rows."""
        with self._lock:
            batch_of, row_of, batches = self._batch_of[patches], self._row_of[patches], dict(self._batches)
        order = np.argsort(batch_of, kind="stable")
        numbers, starts = np.unique(batch_of[order], return_index=True)
        found = zip(numbers.tolist(), np.split(order, starts)[1:], strict=True)
        return [(places, batches[number][1], row_of[places]) for number, places in found if number >= 0]
