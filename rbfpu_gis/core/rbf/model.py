"""The public face of the engine."""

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

#: Targets evaluated at a time, which bounds the memory that `predict` takes.
_TARGETS = 100_000


class RBFPU:
    """Radial basis function partition-of-unity interpolation, in any dimension.

    The surface is ``sum(W_j(x) * R_j(x))``: local RBF fits R on overlapping balls, blended by weights W that sum to
    one (Cavoretto, De Rossi and Perracchione, arXiv:1610.07050).

    Parameters
    ----------
    method : {"auto", "bloocv", "fixed"}
        "auto" chooses each patch's kernel, smoothing and anisotropy by likelihood, and suits terrain. "bloocv" is the
        paper's choice of radius and shape parameter by leave-one-out cross-validation, and suits smooth functions.
        "fixed" is its baseline, with one radius and one shape parameter.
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
    radius_factor, radius_count, shape_count, shape_range
        The paper's h, P, Q and range of shape parameters, for "bloocv".
    threads : int, optional
        By default, every core. The result does not depend on it.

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
        if self._state is None:
            raise RbfpuError("The model has no data yet: call fit(points, values) first.")
        return self._state


def _finite(name: str, array: Any) -> np.ndarray:
    try:
        numbers = np.ma.filled(np.asanyarray(array, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error
    if not np.isfinite(numbers).all():
        first = int(np.argwhere(~np.isfinite(np.atleast_1d(numbers)))[0, 0])
        raise InputError(f"{name} has NaN, infinite or masked entries, the first in row {first}. Leave those rows out.")
    return np.asarray(numbers)


def _checked_domain(domain: Any) -> np.ndarray:
    try:
        box = np.atleast_2d(np.asarray(domain, dtype=float))
    except (TypeError, ValueError):
        box = np.empty((0, 0))
    if box.shape[1:] != (2,) or not np.isfinite(box).all() or (box[:, 0] >= box[:, 1]).any():
        raise OptionError(f"domain must be one (low, high) pair for each dimension, not {domain!r}.")
    return box
