"""A small U-Net, run as float32 matrix products. It turns the features of a lattice into the fields of `levels`.

Arrays are (channels, rows, cols). The network works at three scales, so the rows and columns are multiples of four.
"""

from __future__ import annotations

import hashlib
import io
from collections.abc import Mapping
from functools import cache
from importlib import resources
from typing import Any, Protocol

import numpy as np

from .features import CHANNELS
from .levels import MAX_LIFT, MAX_STEEPENING

#: The name of the file of weights, in this package.
WEIGHTS = "weights.npz"
#: For each layer, the number of its outputs, the number of its inputs, and the side of its kernel.
LAYERS = {
    "fine_in": (16, CHANNELS, 3),
    "to_middle": (32, 16, 2),
    "middle_in": (32, 32, 3),
    "to_coarse": (48, 32, 2),
    **{f"coarse_{number}": (48, 48, 3) for number in range(4)},
    "from_coarse": (32, 48, 1),
    "middle_out": (32, 32, 3),
    "from_middle": (16, 32, 1),
    "fine_out": (16, 16, 3),
    "fields": (4, 16, 1),
}
#: About the number of nodes that a convolution handles at a time. More spill out of the cache, and fewer spend longer
#: in the interpreter.
_NODES_AT_ONCE = 2048


class Operations(Protocol):
    """What the network is made of. NumPy's are below, and training supplies PyTorch's."""

    def layer(self, name: str, x: Any) -> Any:
        """Return the convolution of `x`. A kernel of side 2 halves the rows and columns, and the others keep them."""

    def rectified(self, x: Any) -> Any:
        """Return `x` with 0 for its negative values. `x` itself may be changed."""

    def doubled(self, x: Any) -> Any:
        """Return `x` interpolated bilinearly to twice the rows and columns."""


def u_net(x: Any, do: Operations) -> Any:
    """Return the four raw outputs for the features `x`."""
    fine = do.rectified(do.layer("fine_in", x))
    middle = do.rectified(do.layer("to_middle", fine))
    middle = middle + do.rectified(do.layer("middle_in", middle))
    coarse = do.rectified(do.layer("to_coarse", middle))
    for number in (0, 2):
        coarse = coarse + do.layer(f"coarse_{number + 1}", do.rectified(do.layer(f"coarse_{number}", coarse)))
    middle = middle + do.doubled(do.layer("from_coarse", coarse))
    middle = middle + do.rectified(do.layer("middle_out", middle))
    fine = fine + do.doubled(do.layer("from_middle", middle))
    return do.layer("fields", do.rectified(do.layer("fine_out", fine)))


def bounded(raw: Any, xp: Any = np) -> list[Any]:
    """Return the lift, the steepening and the two logarithms of the error, from the four `raw` outputs."""
    lift, steepening, *errors = raw
    return [MAX_LIFT * xp.tanh(lift), MAX_STEEPENING * xp.tanh(steepening), *(3 * xp.tanh(e) - 3 for e in errors)]


class Network:
    """The network with these `weights`, and its `name` for the record.

    A layer's weights are (outputs, kernel rows * kernel columns * inputs + 1), of which the last column is the bias.
    """

    def __init__(self, weights: Mapping[str, np.ndarray], name: str = "") -> None:
        self._weights, self.name = {layer: weights[layer].astype(np.float32) for layer in LAYERS}, name

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """Return the fields (4, rows, cols) that `bounded` lists."""
        return np.array(bounded(u_net(features, self)))

    def layer(self, name: str, x: np.ndarray) -> np.ndarray:
        weights, side, (inputs, rows, cols) = self._weights[name], LAYERS[name][2], x.shape
        if side == 3:
            x = np.pad(x, ((0, 0), (1, 1), (1, 1)))
        stride = 2 if side == 2 else 1
        rows, cols = rows // stride, cols // stride
        out, at_once = np.empty((len(weights), rows * cols), np.float32), max(1, _NODES_AT_ONCE // cols)
        kernels = np.lib.stride_tricks.sliding_window_view(x, (side, side), (1, 2))[:, ::stride, ::stride]
        kernels, columns = kernels.transpose(3, 4, 0, 1, 2), np.ones((weights.shape[1], at_once * cols), np.float32)
        gathered = columns[:-1].reshape(side, side, inputs, at_once, cols)
        for row in range(0, rows, at_once):
            count = min(at_once, rows - row)
            gathered[:, :, :, :count] = kernels[:, :, :, row : row + count]
            np.matmul(weights, columns[:, : count * cols], out=out[:, row * cols : (row + count) * cols])
        return out.reshape(-1, rows, cols)

    def rectified(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(x, 0, out=x)

    def doubled(self, x: np.ndarray) -> np.ndarray:
        channels, rows, cols = x.shape
        wide, out = np.empty((channels, rows, 2 * cols), x.dtype), np.empty((channels, 2 * rows, 2 * cols), x.dtype)
        for source, target in ((x.swapaxes(1, 2), wide.swapaxes(1, 2)), (wide, out)):
            quarter = 0.25 * (source[:, 1:] - source[:, :-1])
            np.add(source[:, :-1], quarter, out=target[:, 1:-1:2])
            np.subtract(source[:, 1:], quarter, out=target[:, 2::2])
            target[:, 0], target[:, -1] = source[:, 0], source[:, -1]
        return out


@cache
def trained_network() -> Network:
    """Return the network that comes with the package. Its name holds the start of the file's SHA-256 digest."""
    content = resources.files(__package__).joinpath(WEIGHTS).read_bytes()
    with np.load(io.BytesIO(content), allow_pickle=False) as weights:
        return Network(weights, f"contours-{hashlib.sha256(content).hexdigest()[:12]}")
