"""Where water goes on a grid, by priority flood (Barnes, Lehman and Mulla 2014). It is plain and slow."""

from __future__ import annotations

import heapq

import numpy as np
from scipy import ndimage

EIGHT = np.ones((3, 3), bool)


def flood(z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the filled heights, the cells drained through each cell, and the flat index of each cell's receiver.

    Water leaves at the grid's edge and beside NaN, where the receiver is -1.
    """
    padded = np.pad(z.astype(float), 1, constant_values=np.nan)
    width, void = padded.shape[1], np.isnan(padded)
    outlets = ndimage.binary_dilation(void, EIGHT) & ~void
    heights, filled, seen = padded.ravel().tolist(), padded.ravel().tolist(), (void | outlets).ravel().tolist()
    steps = [row * width + col for row in (-1, 0, 1) for col in (-1, 0, 1) if row or col]
    queue = sorted((heights[cell], 0, cell) for cell in np.flatnonzero(outlets).tolist())
    receiver, order = [-1] * len(heights), []
    while queue:
        cell = heapq.heappop(queue)[2]
        order.append(cell)
        for step in steps:
            if not seen[other := cell + step]:
                seen[other], receiver[other], filled[other] = True, cell, max(heights[other], filled[cell])
                heapq.heappush(queue, (heights[other], len(order), other))
    drained = [1] * len(heights)
    for cell in reversed(order):
        if receiver[cell] >= 0:
            drained[receiver[cell]] += drained[cell]
    filled, drained, receiver = (np.reshape(values, padded.shape)[1:-1, 1:-1] for values in (filled, drained, receiver))
    return filled, drained, np.where(receiver < 0, -1, (receiver // width - 1) * z.shape[1] + receiver % width - 1)
