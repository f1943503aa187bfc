"""The default method: patches that follow the density, each with the kernel that its data make likeliest."""

from __future__ import annotations

from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np

from ...options import MethodOptions
from ...options.surface import POWER_KERNELS
from ...runtime.blas import single_blas_thread
from ...runtime.feedback import Feedback
from ...runtime.parallel import together
from ..cover import quadtree_cover
from ..kernels import biweight
from ..local import PatchFits
from ..sites import MEASURED, SKETCHED, SUSPECT, TRACED, Errors, Sites
from ..stencil import NEAREST, RINGS, VOID_RINGS, RingSearch, Stencils
from .likelihood import CORE, NOISE, POWER, STRETCH, Batch
from .tuning import Prior, learn_prior, tune

#: Patches from which the prior is learnt. More cost every job time, and change it little.
_SAMPLE = 96
#: A patch is tuned if at least this share of its stencil was measured. Traced lines are smooth along their length
#: whatever lies between them, and would pass for a smooth, strongly directional surface.
_MEASURED_SHARE = 0.6
#: A tuned patch's standard error takes its parameters for known, and falls short of the true error by this factor.
_TUNED_ERROR = 1.15
#: The kernel of the other patches: its power, and its core as a share of the patch's unit of length.
_TRACED_POWER, _TRACED_CORE = 1.5, 0.02
#: Their power where they hold breaklines, at which the ground has a crease.
_CREASE_POWER = 1.1
#: How fast that takes over with the breaklines' share of a stencil. Faster also roughens the ground farther off.
_CREASE_ONSET = 2.5
#: The logarithm of their axis ratio on a plane slope, and how fast it fades as the ground departs from a plane.
_FALL_STRETCH, _FALL_DOUBT = 0.7, 40.0


class AutoMethod:
    """The quadtree of patches, their stencils, and the prior that they share."""

    margin = 0.0

    def __init__(
        self,
        sites: Sites,
        sides: np.ndarray,
        options: MethodOptions,
        errors: Errors,
        backend: ModuleType,
        threads: int | None,
        feedback: Feedback,
    ) -> None:
        cover, self._rings = together(
            threads, lambda: quadtree_cover(sites.tree, NEAREST, threads, feedback), lambda: RingSearch(sites)
        )
        # Among contours it is the guides that bridge the voids.
        self.cover = cover = replace(cover, in_void=cover.in_void & (not errors.guide))
        feedback.check()
        power = POWER_KERNELS.get(options.kernel or "")
        spacing = _spacing(sites)
        prior = Prior.initial(spacing, power, options.smoothing)
        within = cover.touching(np.zeros_like(sides), sides)
        sample = within[_evenly(len(within), 8 * _SAMPLE)]
        batch = Batch.of(Stencils.gather(sites, cover.centres[sample], self.stencils(sample)[0]), errors)
        tunable = np.flatnonzero(_is_tunable(batch))
        if len(tunable):
            batch = batch.take(tunable[_evenly(len(tunable), _SAMPLE)])
            with single_blas_thread():
                prior = learn_prior(batch, prior, spacing, backend, feedback)
        self.noise = float(np.exp(prior.mean[NOISE] / 2)) if len(tunable) else None
        self.rule = AutoRule(prior, power or _TRACED_POWER, errors)

    def stencils(self, patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each patch's points, and its one radius (p, 1)."""
        cover, parts = self.cover, []
        for rings, rows in ((RINGS, ~cover.in_void[patches]), (VOID_RINGS, cover.in_void[patches])):
            if rows.any():
                some = patches[rows]
                parts.append((rows, self._rings.members(cover.centres[some], cover.levels(some), rings)))
        members = np.full((len(patches), parts[-1][1].shape[1]), -1)
        for rows, found in parts:
            members[rows, : found.shape[1]] = found
        return members, cover.radii[patches, None]


@dataclass(frozen=True)
class AutoRule:
    """How a patch is fitted."""

    prior: Prior
    traced_power: float
    errors: Errors

    def fit(self, centres: np.ndarray, radii: np.ndarray, stencils: Stencils, backend: ModuleType) -> PatchFits:
        if (suspect := stencils.kinds == SUSPECT).any():
            stencils = stencils.without(suspect & (np.linalg.norm(stencils.offsets, axis=2) >= radii))
        batch = Batch.of(stencils, self.errors)
        parameters = self.prior.start(batch)
        parameters[:, POWER], parameters[:, STRETCH] = self.traced_power, _along_fall_line(batch)
        if self.prior.frees(POWER):
            creased = np.minimum(1, _CREASE_ONSET * batch.share_of(batch.kinds == TRACED))
            parameters[:, POWER] += (_CREASE_POWER - _TRACED_POWER) * creased
        parameters[:, CORE] = np.log(_TRACED_CORE * batch.unit * batch.reach)
        # The linear kernel makes a spike a cone, where a smoother one would ring around it.
        parameters[(batch.kinds == SUSPECT).any(axis=1), POWER] = POWER_KERNELS["linear"]
        tunable = np.flatnonzero(_is_tunable(batch))
        if len(tunable):
            parameters[tunable] = tune(batch.take(tunable), self.prior, backend)
        across, diagonal = parameters[:, STRETCH].T
        columns = {
            "points": stencils.present.sum(axis=1),
            "power": parameters[:, POWER],
            "smoothing": np.exp(parameters[:, NOISE] / 2) * (stencils.kinds == MEASURED).any(axis=1),
            "anisotropy": np.exp(np.hypot(across, diagonal)),
            "azimuth": np.degrees(-np.arctan2(diagonal, across) / 2) % 180,
        }
        fits = batch.fit(parameters, self.errors, backend)
        fits.variance[tunable] *= _TUNED_ERROR**2
        return PatchFits(centres, radii[:, 0], biweight, fits, columns)


def _along_fall_line(batch: Batch) -> np.ndarray:
    """The STRETCH of patches on contours: gullies and spurs run down a slope, as far as it has one direction."""
    if batch.nodes.shape[2] != 2:
        return np.zeros((len(batch.nodes), 2))
    east, north = batch.planes[:, 1:].T
    sketched = batch.share_of(batch.kinds >= SKETCHED)
    size = _FALL_STRETCH * sketched / (east**2 + north**2 + _FALL_DOUBT * batch.residuals.var(axis=1) + 1e-30)
    return -size[:, None] * np.column_stack([east**2 - north**2, 2 * east * north])


def _is_tunable(batch: Batch) -> np.ndarray:
    return (batch.share_of(batch.kinds == MEASURED) >= _MEASURED_SHARE) & (batch.kinds != SUSPECT).all(axis=1)


def _spacing(sites: Sites) -> float:
    """The usual distance to a point's second neighbour."""
    probes = sites.tree.data[_evenly(sites.tree.n, 2000)]
    return float(np.median(sites.tree.query(probes, [min(3, sites.tree.n)])[0])) or 1.0


def _evenly(count: int, most: int) -> np.ndarray:
    """At most `most` of `count` numbers, by steps of the golden ratio, which fall in with no period of the quadtree."""
    if count <= most:
        return np.arange(count)
    return np.unique((np.arange(most) * 0.6180339887498949 % 1 * count).astype(int))
