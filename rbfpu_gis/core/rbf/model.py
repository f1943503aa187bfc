"""`RBFPU`, the interpolator's public class, which checks its arguments and keeps its fitted patches."""

from __future__ import annotations

from functools import partial
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from ..options import MethodOptions, RunOptions
from ..runtime.arrays import bounding_box
from ..runtime.errors import InputError, OptionError, RbfpuError
from ..runtime.parallel import chunks, ordered_map
from .backend import load_backend
from .blend import Blend, partial_sum
from .interpolant import Interpolant
from .local import PatchFits
from .targets import Scattered

#: The number of targets that `predict` evaluates at a time. More take more memory.
_TARGETS = 100_000


class RBFPU:
    r"""Radial basis function partition-of-unity interpolation, in any dimension.

    The domain is covered with overlapping balls, called patches. Each gets a small radial basis function (RBF) fit, and
    the surface is the weighted average of those fits.

    Parameters
    ----------
    method : {"auto", "bloocv", "fixed"}
        "auto" chooses each patch's kernel, smoothing and anisotropy by likelihood, and suits rough or noisy data.
        "bloocv" is the choice of radius and shape parameter by leave-one-out cross-validation of [1]_, and suits smooth
        functions. "fixed" is its baseline, with one radius and one shape parameter.
    kernel : str, optional
        For "bloocv" and "fixed": "imq", "matern_c2" (the default), "matern_c4", "gaussian", "wendland_c2" or
        "wendland_c4". For "auto": "linear", "thin_plate" or "cubic"; by default each patch chooses.
    domain : sequence of (low, high), optional
        The box to cover, one pair for each dimension. It is widened to hold the data, and defaults to their bounds.
    smoothing : float, optional
        The standard error of the values; 0 passes through every point. By default "auto" estimates it, and the other
        methods interpolate.
    shape : float
        The shape parameter of "fixed". Shape parameters apply to coordinates divided by the domain's longest side.
    radius_factor : float
        For "bloocv", a patch's largest candidate radius divided by its smallest (h in [1]_).
    radius_count, shape_count : int
        For "bloocv", the numbers of candidate radii and shape parameters (P and Q in [1]_).
    shape_range : (float, float)
        For "bloocv", the least and the greatest candidate shape parameter.
    threads : int, optional
        The number of threads, by default one for each core. The result does not depend on it.

    Notes
    -----
    With patches of centre :math:`c_j` and radius :math:`\rho_j`, the surface is

    .. math:: f(x) = \frac{\sum_j w_j(x) R_j(x)}{\sum_j w_j(x)}, \qquad w_j(x) = w(\|x - c_j\| / \rho_j),

    where :math:`w(t)` falls to zero at :math:`t = 1`. Each local fit is a sum of kernels :math:`\phi` at the data
    points :math:`x_i` in and around its patch, plus a polynomial :math:`p`:

    .. math:: R(x) = \sum_i a_i \phi(\|T (x - x_i)\|) + p(x).

    For "bloocv" and "fixed", :math:`T` is the shape parameter and :math:`p` is the least of all the values :math:`d`.
    The coefficients solve

    .. math:: (K + N) a = d - p, \qquad K_{ik} = \phi(\|T (x_i - x_k)\|),

    where the diagonal matrix :math:`N` holds the noise variance relative to the signal's.

    For "auto", :math:`T` scales an ellipse to a circle, and the kernel has an exponent :math:`\beta` from 1 to 3.2 and
    a tip that is rounded off within a distance :math:`\delta`:

    .. math:: \phi(r) = \frac{q^{\beta / 2} - q}{\beta - 2}, \qquad q = r^2 + \delta^2.

    The polynomial is the least-squares plane :math:`p_0` plus a linear correction with the large prior variance
    :math:`\tau`. With rows :math:`(1, T (x_i - c))` in :math:`P`, the coefficients and the correction's :math:`b` solve

    .. math:: (K + \tau P P^T + N) a = d - p_0, \qquad b = \tau P^T a.

    Each patch's :math:`\beta`, :math:`T` and :math:`N` are maximum a posteriori estimates, from the restricted
    likelihood and a prior that is learnt from all the data.

    These systems are positive definite for distinct points (with Wendland's kernels, in up to three dimensions), and
    repeated points are merged, so any number and layout of points can be fitted. Where a matrix is singular in floating
    point, just enough is added to :math:`N` to solve it.

    References
    ----------
    .. [1] R. Cavoretto, A. De Rossi and E. Perracchione, "RBF-PU interpolation with variable subdomain sizes and
       shape parameters", arXiv:1610.07050.

    Examples
    --------
    >>> points = np.random.default_rng(0).random((200, 2))
    >>> RBFPU().fit(points, points @ [2, 3]).predict([[0.5, 0.5]])
    array([2.5])
    """

    def __init__(
        self,
        method: str = MethodOptions.method,
        kernel: str | None = None,
        domain: ArrayLike | None = None,
        *,
        smoothing: float | None = None,
        shape: float = MethodOptions.shape,
        radius_factor: float = MethodOptions.radius_factor,
        radius_count: int = MethodOptions.radius_count,
        shape_count: int = MethodOptions.shape_count,
        shape_range: tuple[float, float] = MethodOptions.shape_range,
        threads: int | None = None,
    ) -> None:
        self._options = MethodOptions(
            method, kernel, smoothing, shape, radius_factor, radius_count, shape_count, shape_range
        )
        self._threads = RunOptions(threads=threads).threads
        self._domain = None if domain is None else _checked_domain(domain)
        self._state: tuple[Interpolant, list[PatchFits]] | None = None

    def __repr__(self) -> str:
        return f"RBFPU(method={self._options.method!r}, kernel={self._options.kernel!r})"

    def fit(self, points: ArrayLike, values: ArrayLike) -> RBFPU:
        """Fit every patch, and return the model.

        Parameters
        ----------
        points : (n, m) array, or (n,) in one dimension
            A repeated position gets the mean of its values.
        values : (n,) array
        """
        points, values = _finite("points", points), _finite("values", values)
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or not points.size:
            raise InputError(f"points must have the shape (n, m), with at least one point, not {points.shape}.")
        if values.shape != points.shape[:1]:
            raise InputError(f"values must have the shape {points.shape[:1]}, one for each point, not {values.shape}.")
        box = bounding_box(points)
        if self._domain is not None:
            if len(self._domain) != points.shape[1]:
                raise OptionError(f"domain has {len(self._domain)} ranges, but points has {points.shape[1]} columns.")
            box = bounding_box(np.vstack([box, self._domain.T]))
        surface = Interpolant(points, values, self._options, domain=box, threads=self._threads)
        self._state = surface, list(surface.fit(np.arange(len(surface.method.cover.radii))))
        return self

    @overload
    def predict(self, targets: ArrayLike, return_std: Literal[False] = False) -> np.ndarray: ...
    @overload
    def predict(self, targets: ArrayLike, return_std: Literal[True]) -> tuple[np.ndarray, np.ndarray]: ...
    def predict(self, targets: ArrayLike, return_std: bool = False) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Evaluate the surface. Far outside the domain it levels off.

        Parameters
        ----------
        targets : (k, m) array, or (k,) in one dimension
        return_std : bool
            Also return the standard error of the noise-free surface.

        Returns
        -------
        values : (k,) array
        std : (k,) array, if `return_std`
        """
        surface, fitted = self._fitted()
        dimensions = len(surface.frame.origin)
        targets = _finite("targets", targets)
        if targets.ndim == 1 and (dimensions == 1 or len(targets) in (0, dimensions)):
            targets = targets.reshape(-1, dimensions)
        if targets.ndim != 2 or targets.shape[1] != dimensions:
            raise InputError(f"targets must have the shape (k, {dimensions}), like the points, not {targets.shape}.")
        backend, out = load_backend(surface.backend), np.empty((2, len(targets)))
        for part in chunks(len(targets), _TARGETS):
            query = surface.query(Scattered(targets[part]), return_std)
            blend = Blend(query)
            for sums in ordered_map(partial(partial_sum, query=query, backend=backend), fitted, self._threads):
                blend.add(sums)
            out[0, part], out[1, part] = surface.units.restore(blend)
        return (out[0], out[1]) if return_std else out[0]

    @property
    def patches(self) -> dict[str, np.ndarray]:
        """The patches that meet the domain, as columns of equal length.

        All methods give "centre" (p, m), "radius" and "points". "bloocv" and "fixed" add "shape" and "error", the
        largest leave-one-out error. "auto" adds the kernel's "power", the "smoothing" as a standard error, and the
        ellipse's axis ratio, "anisotropy", and the "azimuth" of its long axis, in degrees clockwise from the y axis.
        """
        surface, fitted = self._fitted()
        inside = surface.patches_in_domain()
        return {name: column[inside] for name, column in surface.describe(fitted).items()}

    def _fitted(self) -> tuple[Interpolant, list[PatchFits]]:
        """Return the interpolant and its fitted patches, or raise an error if `fit` was not called."""
        if self._state is None:
            raise RbfpuError("The model has no data yet: call fit(points, values) first.")
        return self._state


def _finite(name: str, array: Any) -> np.ndarray:
    """Return the argument `name` as an array of finite floats, or raise `InputError`."""
    try:
        numbers = np.ma.filled(np.asanyarray(array, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error
    if not np.isfinite(numbers).all():
        first = int(np.argwhere(~np.isfinite(np.atleast_1d(numbers)))[0, 0])
        raise InputError(f"{name} has NaN, infinite or masked entries, the first in row {first}. Leave those rows out.")
    return np.asarray(numbers)


def _checked_domain(domain: Any) -> np.ndarray:
    """Return the argument `domain` as an (m, 2) array of lows and highs, or raise `OptionError`."""
    try:
        box = np.atleast_2d(np.asarray(domain, dtype=float))
    except (TypeError, ValueError):
        box = np.empty((0, 0))
    if box.shape[1:] != (2,) or not np.isfinite(box).all() or (box[:, 0] >= box[:, 1]).any():
        raise OptionError(f"domain must be one (low, high) pair for each dimension, not {domain!r}.")
    return box
