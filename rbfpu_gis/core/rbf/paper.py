"""The published method, ``bloocv``, and its baseline, ``fixed``.

R. Cavoretto, A. De Rossi and E. Perracchione, "RBF-PU interpolation with variable subdomain sizes and shape
parameters", arXiv:1610.07050.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np

from ..options import MethodOptions
from ..runtime.feedback import Feedback
from ..runtime.parallel import chunks
from .backend.plain import LARGEST_COEFFICIENT, PADDING_NOISE
from .cover import lattice_cover
from .kernels import Kernel, wendland_weight
from .local import LocalFits, PatchFits, solve_with_jitter
from .sites import BITS, Sites
from .stencil import Stencils, nearest

#: The most points in a patch. The cost grows with its cube, and more gained no accuracy on the glacier.
MAX_POINTS = 150
#: A fit is wild where it leaves its data's range by more than this many times that range, plus _WILD_OVERALL of the
#: whole data's. Less would also damp honest extrapolation from a few points at the domain's edge.
_WILD_LOCAL, _WILD_OVERALL = 1.0, 0.25
#: Coefficients below this do not come from ill-conditioning, so damping would not help.
_HARMLESS = 10.0
#: Patches solved together. They are sorted by size, so smaller groups pad less.
_GROUP = 16


class PaperMethod:
    """The lattice of patches, with each one's candidate radii."""

    def __init__(
        self, sites: Sites, sides: np.ndarray, options: MethodOptions, threads: int | None, feedback: Feedback
    ) -> None:
        self._tree = sites.tree
        cover = lattice_cover(sites.tree, sides, MAX_POINTS // 2, threads, feedback)
        self.margin = float(cover.radii.max()) / 2
        # The paper's density fitter: a patch grows until it holds what its ball would hold of evenly spread points.
        spread_over = sides[sides > cover.radii.max()]
        dimensions = len(spread_over)
        ball = math.pi ** (dimensions / 2) / math.gamma(dimensions / 2 + 1) * cover.radii.max() ** dimensions
        share = int(np.clip(math.ceil(sites.tree.n * ball / np.prod(spread_over)), 1, min(MAX_POINTS, sites.tree.n)))
        self._radii = np.empty((len(cover.radii), options.radius_count if options.method == "bloocv" else 1))
        for part in chunks(len(cover.radii), 4096):
            feedback.check()
            radii = cover.radii[part]
            first, enough, too_many = sites.tree.query(cover.centres[part], [1, share, MAX_POINTS + 1])[0].T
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
        """Each patch's points out to its largest radius, and its candidate radii (p, P)."""
        distances, members = nearest(self._tree, self.cover.centres[patches], MAX_POINTS)
        inside = distances < self.cover.radii[patches, None]
        return np.where(inside, members, -1)[:, : inside.sum(axis=1).max()], self._radii[patches]


@dataclass(frozen=True)
class PaperFitter:
    """How a patch is fitted, with no polynomial term.

    `nugget` is the smoothing's share of the values' variance, and `box` (2, m) holds all that is ever evaluated.
    """

    options: MethodOptions
    nugget: float
    box: np.ndarray

    def fit(self, centres: np.ndarray, radii: np.ndarray, stencils: Stencils, backend: ModuleType) -> PatchFits:
        name, count = self.options.kernel or "matern_c2", len(centres)
        values = stencils.values
        noise = np.where(stencils.present, self.nugget, PADDING_NOISE)
        distances = np.where(stencils.present, np.linalg.norm(stencils.offsets, axis=2), np.inf)
        sizes = np.maximum(1, (distances[:, None, :] < radii[:, :, None]).sum(axis=2))
        shapes = self._shapes()
        errors = np.empty((count, len(shapes), radii.shape[1]))
        for rows in _groups(sizes[:, -1]):
            n = sizes[rows, -1].max()
            nodes = stencils.offsets[rows, :n]
            errors[rows] = backend.nested_errors(name, nodes, noise[rows, :n], values[rows, :n], shapes, sizes[rows])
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
        fits, damped = _tamed(Kernel.shaped(name, count), shape, probes, nodes, noise, values, backend)
        error = errors[patch, by_shape, by_radius]
        if len(damped):
            system = nodes[damped], fits.noise[damped], values[damped]
            error[damped] = backend.nested_errors(name, *system, np.ones(1), size[damped, None])[:, 0, 0]
        return PatchFits(centres, radius, wendland_weight, fits, {"points": size, "shape": shape, "error": error})

    def _shapes(self) -> np.ndarray:
        if self.options.method == "fixed":
            return np.array([self.options.shape])
        low, high = self.options.shape_range
        return np.linspace(high, low, self.options.shape_count)


def _tamed(
    kernel: Kernel,
    shape: np.ndarray,
    probes: np.ndarray,
    nodes: np.ndarray,
    noise: np.ndarray,
    values: np.ndarray,
    backend: ModuleType,
) -> tuple[LocalFits, np.ndarray]:
    """Solve, with as little noise added as makes each fit sane at its `probes`; and where any was."""
    count, _, dimensions = nodes.shape
    used, given = noise < PADDING_NOISE, noise
    transforms = shape[:, None, None] * np.eye(dimensions)
    trend = np.zeros((count, dimensions + 1))
    coefficients, noise = solve_with_jitter(backend, kernel, nodes, noise, values)
    fits = LocalFits(kernel, transforms, nodes, noise, coefficients, trend, np.empty(count))
    low, high = np.where(used, values, np.inf).min(axis=1), np.where(used, values, -np.inf).max(axis=1)
    allowed = (high - low) * (0.5 + _WILD_LOCAL) + _WILD_OVERALL
    wild = np.arange(count)
    for jitter in 10.0 ** np.arange(-13, -1):
        offsets = probes[wild].reshape(-1, dimensions).T
        probed = fits.take(wild).evaluate(backend, np.arange(len(wild) + 1) * probes.shape[1], offsets)
        astray = np.abs(probed.reshape(len(wild), -1) - (low + high)[wild, None] / 2).max(axis=1)
        largest = np.abs(coefficients[wild]).max(axis=1)
        wild = wild[(largest > LARGEST_COEFFICIENT) | ((astray > allowed[wild]) & (largest > _HARMLESS))]
        if not len(wild):
            break
        coefficients[wild], noise[wild] = solve_with_jitter(
            backend, kernel.take(wild), nodes[wild], noise[wild] + jitter, values[wild]
        )
    fits.variance[:] = np.abs((coefficients * values).sum(axis=1)) / used.sum(axis=1)
    return fits, np.flatnonzero((noise != given).any(axis=1))


def _groups(sizes: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(sizes, kind="stable")
    return [order[part] for part in chunks(len(order), _GROUP)]


def _probes(dimensions: int) -> np.ndarray:
    """Fixed places (48, m) in the part of the unit ball where a patch's weight counts."""
    directions = np.random.default_rng(0).normal(size=(dimensions, 48))
    return (directions / np.linalg.norm(directions, axis=0) * 0.9 * np.linspace(0, 1, 48) ** (1 / dimensions)).T
