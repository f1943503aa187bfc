"""Weighing and calming the patches that extrapolate, so that they agree with their neighbours and no rim shows.

A *patch* is a ball with a local fit, and its *stencil* is the points, or *nodes*, that it is fitted to. Beside a
corridor or a single line, the nodes are a narrow strip. Their slope and their grain say little about ground that lies
many widths away, and each patch would carry another slope there. A *calm* fit has the linear kernel, no anisotropy and
no trend. It is a weighted mean of the nodes, and levels off away from them.

A patch's *leverage* is how far its ball lies from the middle of its nodes, in standard deviations of their positions in
that direction. Its *overreach* is the same in standard deviations along their longest axis. Its *width* is
the nodes' least standard deviation over their greatest. Arrays are for p patches in m dimensions.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .likelihood import ANISOTROPY, POWER, StencilBatch

#: The leverages between which a fit becomes calm. At the edge of a wide survey the leverage is 2 to 3.
_CALMING_LEVERAGES = (3.5, 7.0)
#: The widths between which that ceases. A large patch around a few scattered points has a high leverage too.
_CALMING_WIDTHS = (0.25, 0.5)
#: The kernel's exponent in a calm fit.
_CALM_POWER = 1.0
#: The factor by which a calm fit's nodes are drawn together. The trend's prior is stated over the unit ball, so it
#: allows hardly any slope among nodes that fill so little of it.
_SHRINKING = 1e-3
#: A patch's weight grows with this power of its radius. A small patch beside a void then hands over to the large ones
#: gradually, and not at its very rim, which would show as an arc.
_SIZE_EXPONENT = 1.5
#: Between these leverages the weight falls with their square, so that large patches do not blur the edge of the data.
_WEIGHING_LEVERAGES = (1.0, 3.0)
#: A part of a disc is weighed by its width instead, between these limits. A fit that sees only one line thus
#: yields to those that see the next too.
_WEIGHING_WIDTHS = (0.02, 0.15)
#: A patch with more overreach than this is larger than all the data. Its weight falls with the overreach's square.
_OVERREACH = 1.5
#: The least variance of the nodes' positions in any direction. That of nodes on one line is zero.
_MIN_SPREAD = 1e-12

_STEPS = np.arange(24) + 0.5
#: Places (k, 2) that are spread evenly over the unit disc, on a spiral with the golden angle.
DISC_PLACES = np.sqrt(_STEPS / len(_STEPS))[:, None] * np.column_stack([np.cos(2.4 * _STEPS), np.sin(2.4 * _STEPS)])


class Layout:
    """How the nodes of a `batch` lie in relation to its patches, which have these `radii` (p,).

    If the fits are used in only parts of their discs, `used` (p, k) marks the `DISC_PLACES` that lie in those.
    """

    def __init__(self, batch: StencilBatch, radii: np.ndarray, used: np.ndarray | None = None) -> None:
        self.batch, self.radii = batch, radii
        self._is_whole = used is None
        #: Each node's share (p, n) in a mean over its patch's nodes.
        self._shares = (batch.groups > 0) / batch.sizes[:, None]
        weighted = self._shares[:, None] * batch.nodes.transpose(0, 2, 1)
        self._middle = middle = weighted.sum(axis=2)
        #: The variances (p, m) of the nodes' positions along their principal axes, which are the columns of (p, m, m).
        spreads, self._axes = np.linalg.eigh(weighted @ batch.nodes - middle[:, :, None] * middle[:, None])
        self._spreads = np.maximum(spreads, _MIN_SPREAD)
        ball = (radii / batch.radius)[:, None]
        if used is None:
            squared = self._along_axes(middle) ** 2 + ball**2 / 4
        else:
            places = (ball[:, None] * DISC_PLACES - middle[:, None]) @ self._axes
            squared = (used[:, :, None] * places**2).sum(axis=1) / np.maximum(1, used.sum(axis=1))[:, None]
        self._leverage = np.sqrt((squared / self._spreads).max(axis=1))
        self._width = np.sqrt(self._spreads[:, 0] / self._spreads[:, -1])
        self._overreach = np.sqrt(squared.sum(axis=1) / self._spreads[:, -1])

    def blend_factors(self) -> np.ndarray:
        """Return the factor (p,) on each patch's weight in the blend."""
        if self._is_whole:
            trust = 1 / np.clip(self._leverage, *_WEIGHING_LEVERAGES)
        else:
            trust = np.clip(self._width, *_WEIGHING_WIDTHS) / _WEIGHING_WIDTHS[1]
        trust /= np.maximum(1, self._overreach / _OVERREACH)
        return self.radii**_SIZE_EXPONENT * trust**2

    def calmed(self, parameters: np.ndarray) -> tuple[StencilBatch, np.ndarray]:
        """Return the batch and its `parameters` (p, 6), with each patch as calm as its leverage asks for."""
        calm = np.interp(self._leverage, _CALMING_LEVERAGES, (0, 1)) * np.interp(self._width, _CALMING_WIDTHS, (1, 0))
        if not calm.any():
            return self.batch, parameters
        parameters = parameters.copy()
        parameters[:, POWER] -= calm * np.maximum(0, parameters[:, POWER] - _CALM_POWER)
        parameters[:, ANISOTROPY] *= 1 - calm[:, None]
        return _drawn_together(self._with_sure_slopes(calm), _SHRINKING**calm), parameters

    def _with_sure_slopes(self, calm: np.ndarray) -> StencilBatch:
        """Return the batch with only as much slope in each plane as stands out from the scatter about it.

        The rest goes back into the residuals. Data on a true plane has no scatter, and is still followed exactly.
        """
        batch = self.batch
        slopes = self._along_axes(batch.planes[:, 1:])
        scatter = (self._shares * batch.residuals**2).sum(axis=1)
        doubt = (calm * self._leverage**2 * scatter)[:, None]
        lost = np.einsum("pij,pj->pi", self._axes, slopes * doubt / (doubt + slopes**2 * self._spreads + 1e-300))
        returned = np.einsum("pni,pi->pn", batch.nodes - self._middle[:, None], lost) * (batch.groups > 0)
        planes = batch.planes + np.column_stack([(self._middle * lost).sum(axis=1), -lost])
        return replace(batch, residuals=batch.residuals + returned, planes=planes)

    def _along_axes(self, vectors: np.ndarray) -> np.ndarray:
        """Return the components (p, m) of the `vectors` (p, m) along the principal axes."""
        return np.einsum("pij,pi->pj", self._axes, vectors)


def _drawn_together(batch: StencilBatch, scale: np.ndarray) -> StencilBatch:
    """Return the same data with each patch's nodes multiplied by its `scale` (p,)."""
    planes = np.column_stack([batch.planes[:, 0], batch.planes[:, 1:] / scale[:, None]])
    nodes = batch.nodes * scale[:, None, None]
    return replace(batch, radius=batch.radius / scale, lag=batch.lag * scale, nodes=nodes, planes=planes)
