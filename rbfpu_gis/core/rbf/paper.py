"""The published method, "bloocv", and its baseline, "fixed".

Both lay *patches*, which are balls with a local fit each, on a lattice. "bloocv" tries P radii and Q shape parameters
in each patch, and keeps the pair with the least maximum leave-one-out error. "fixed" has one candidate. Arrays are for
p patches of n points in m dimensions. Positions are in the unit cube, and values run from 0 to 1.

R. Cavoretto, A. De Rossi and E. Perracchione, "RBF-PU interpolation with variable subdomain sizes and shape
parameters", arXiv:1610.07050.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..options import MethodOptions
from ..runtime.feedback import Feedback
from ..runtime.parallel import chunks
from .backend import Backend
from .backend.numpy_backend import LARGEST_COEFFICIENT, PADDING_NOISE
from .cover import lattice_cover
from .kernels import Kernel, wendland_weight
from .local import LocalFits, PatchFits, solve_with_jitter
from .sites import BITS, Sites
from .stencil import Stencils, nearest

#: The most points in a patch. The cost grows with its cube, and more gain no accuracy on the paper's real data.
MAX_POINTS = 150
#: How far a stable fit may leave the range of its own values, as a multiple of that range. Less would also damp sound
#: extrapolation from a few points at the domain's edge.
_LOCAL_OVERSHOOT = 1.0
#: How much farther it may go, as a fraction of the range of all the values.
_GLOBAL_OVERSHOOT = 0.25
#: Coefficients below this do not come from ill-conditioning, so regularising their fit would not help.
_HARMLESS_COEFFICIENT = 10.0
#: The number of patches that are solved together. They are sorted by size, so fewer need less padding but more calls.
_SOLVED_TOGETHER = 16


class PaperMethod:
    """The patches for `sites` in a domain with these `sides` (m,), each with its candidate radii.

    Attributes
    ----------
    cover
        The patches, each at its largest candidate radius.
    fitter
        Fits any of them.
    margin
        How far beyond the domain the fits are extrapolated.
    """

    def __init__(
        self, sites: Sites, sides: np.ndarray, options: MethodOptions, threads: int | None, feedback: Feedback
    ) -> None:
        self._tree = sites.tree
        cover = lattice_cover(sites.tree, sides, MAX_POINTS // 2, threads, feedback)
        self.margin = float(cover.radii.max()) / 2
        # The paper's density rule: a patch grows until it holds what its ball would hold of evenly spread points.
        spread_over = sides[sides > cover.radii.max()]
        dimensions = len(spread_over)
        ball = math.pi ** (dimensions / 2) / math.gamma(dimensions / 2 + 1) * cover.radii.max() ** dimensions
        expected = int(np.clip(math.ceil(sites.tree.n * ball / np.prod(spread_over)), 1, min(MAX_POINTS, sites.tree.n)))
        self._radii = np.empty((len(cover.radii), options.radius_count if options.method == "bloocv" else 1))
        for part in chunks(len(cover.radii), 4096):
            feedback.check()
            radii = cover.radii[part]
            first, enough, too_many = sites.tree.query(cover.centres[part], [1, expected, MAX_POINTS + 1])[0].T
            grown = np.maximum(radii, enough + 2.0**-BITS)
            if options.method == "fixed":
                self._radii[part, 0] = np.where(first < radii, radii, grown)
            else:
                largest = np.maximum(grown, np.minimum(options.radius_factor * grown, too_many))
                self._radii[part] = np.linspace(grown, largest, options.radius_count, axis=1)
        self.cover = replace(cover, radii=self._radii[:, -1])
        noise = (options.smoothing or 0.0) / (float(sites.values.std()) or 1.0)
        self.fitter = PaperFitter(options, noise**2, np.array([cover.low - self.margin, cover.high + self.margin]))

    def stencils(self, patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return these patches' site indices (p, n), with -1 for padding, and their candidate radii (p, P)."""
        distances, members = nearest(self._tree, self.cover.centres[patches], MAX_POINTS)
        inside = distances < self.cover.radii[patches, None]
        return np.where(inside, members, -1)[:, : inside.sum(axis=1).max()], self._radii[patches]


@dataclass(frozen=True)
class PaperFitter:
    """Chooses the radius and the shape parameter of patches, and fits them without a polynomial term.

    `nugget` is the noise variance divided by the values' variance. `box` (2, m) holds every place that is ever
    evaluated.
    """

    options: MethodOptions
    nugget: float
    box: np.ndarray

    def fit(self, centres: np.ndarray, radii: np.ndarray, stencils: Stencils, backend: Backend) -> PatchFits:
        """Return the fits of the patches with these `centres` (p, m), candidate `radii` (p, P) and `stencils`."""
        name, count = self.options.kernel or "matern_c2", len(centres)
        values = stencils.values
        noise = np.where(stencils.present, self.nugget, PADDING_NOISE)
        distances = np.where(stencils.present, np.linalg.norm(stencils.offsets, axis=2), np.inf)
        sizes = np.maximum(1, (distances[:, None, :] < radii[:, :, None]).sum(axis=2))
        shapes = self._shapes()
        errors = np.empty((count, len(shapes), radii.shape[1]))
        for rows in _by_size(sizes[:, -1]):
            n = sizes[rows, -1].max()
            nodes = stencils.offsets[rows, :n]
            errors[rows] = backend.leave_one_out_errors(
                name, nodes, noise[rows, :n], values[rows, :n], shapes, sizes[rows]
            )
        # Where every candidate is singular the first wins: the most peaked kernel on the fewest points.
        best = np.nan_to_num(errors, nan=np.inf).reshape(count, -1).argmin(axis=1)
        patch, (by_shape, by_radius) = np.arange(count), np.unravel_index(best, errors.shape[1:])
        shape, radius, size = shapes[by_shape], radii[patch, by_radius], sizes[patch, by_radius]

        used = np.arange(size.max()) < size[:, None]
        nodes = stencils.offsets[:, : size.max()] * shape[:, None, None]
        values, noise = values[:, : size.max()] * used, np.where(used, noise[:, : size.max()], PADDING_NOISE)
        probes = (
            np.clip(centres[:, None] + radius[:, None, None] * _probes(centres.shape[1]), *self.box) - centres[:, None]
        )
        fits, regularised = _stable_fits(Kernel.shaped(name, count), shape, probes, nodes, noise, values, backend)
        error = errors[patch, by_shape, by_radius]
        if len(regularised):
            system = nodes[regularised], fits.noise[regularised], values[regularised]
            error[regularised] = backend.leave_one_out_errors(name, *system, np.ones(1), size[regularised, None])[
                :, 0, 0
            ]
        return PatchFits(centres, radius, wendland_weight, fits, {"points": size, "shape": shape, "error": error})

    def _shapes(self) -> np.ndarray:
        """Return the candidate shape parameters, from the most peaked kernel to the flattest."""
        if self.options.method == "fixed":
            return np.array([self.options.shape])
        low, high = self.options.shape_range
        return np.linspace(high, low, self.options.shape_count)


def _stable_fits(
    kernel: Kernel,
    shape: np.ndarray,
    probes: np.ndarray,
    nodes: np.ndarray,
    noise: np.ndarray,
    values: np.ndarray,
    backend: Backend,
) -> tuple[LocalFits, np.ndarray]:
    """Return the fits, and the indices of those that had to be regularised.

    A fit is unstable if its coefficients are too large, or if it overshoots its values at the `probes` (p, j, m), which
    are offsets from the centre. Ever more jitter is added to the diagonal of such a fit until it is stable.
    """
    count, _, dimensions = nodes.shape
    used, given = noise < PADDING_NOISE, noise
    transforms = shape[:, None, None] * np.eye(dimensions)
    trend = np.zeros((count, dimensions + 1))
    coefficients, noise = solve_with_jitter(backend, kernel, nodes, noise, values)
    fits = LocalFits(kernel, transforms, nodes, noise, coefficients, trend, np.empty(count))
    low, high = np.where(used, values, np.inf).min(axis=1), np.where(used, values, -np.inf).max(axis=1)
    allowed = (high - low) * (0.5 + _LOCAL_OVERSHOOT) + _GLOBAL_OVERSHOOT
    unstable = np.arange(count)
    for jitter in 10.0 ** np.arange(-13, -1):
        offsets = probes[unstable].reshape(-1, dimensions).T
        probed = fits.take(unstable).evaluate(backend, np.arange(len(unstable) + 1) * probes.shape[1], offsets)
        deviation = np.abs(probed.reshape(len(unstable), -1) - (low + high)[unstable, None] / 2).max(axis=1)
        largest = np.abs(coefficients[unstable]).max(axis=1)
        unstable = unstable[
            (largest > LARGEST_COEFFICIENT) | ((deviation > allowed[unstable]) & (largest > _HARMLESS_COEFFICIENT))
        ]
        if not len(unstable):
            break
        coefficients[unstable], noise[unstable] = solve_with_jitter(
            backend, kernel.take(unstable), nodes[unstable], noise[unstable] + jitter, values[unstable]
        )
    fits.variance[:] = np.abs((coefficients * values).sum(axis=1)) / used.sum(axis=1)
    return fits, np.flatnonzero((noise != given).any(axis=1))


def _by_size(sizes: np.ndarray) -> list[np.ndarray]:
    """Return the patches' indices in small sets of similar `sizes`."""
    order = np.argsort(sizes, kind="stable")
    return [order[part] for part in chunks(len(order), _SOLVED_TOGETHER)]


def _probes(dimensions: int) -> np.ndarray:
    """Return fixed places (48, m) at which to test a fit, in the unit ball but short of its rim."""
    directions = np.random.default_rng(0).normal(size=(dimensions, 48))
    return (directions / np.linalg.norm(directions, axis=0) * 0.9 * np.linspace(0, 1, 48) ** (1 / dimensions)).T
