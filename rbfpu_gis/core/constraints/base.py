"""The interface through which each kind of input takes part in making a DEM.

A *sample* is a row of x, y and height that the surface is fitted to. Each sample is in a *group* (see `groups`), which
tells the interpolator its error and hints at a kernel. The *first fit* is a provisional surface that constraints
inspect. A *pseudo-observation* is a sample that a constraint then adds to steer the final fit. A *tile* is a
rectangle of the DEM's cells.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..geometry.lines import Lines
from ..geometry.places import Places
from ..geometry.regions import Hull
from ..ingest.dataset import Dataset
from ..ingest.spacing import Sampling
from ..options import MethodOptions
from ..rbf.barriers import Barriers
from ..rbf.groups import PointGroup
from ..rbf.interpolant import Interpolant
from ..runtime.feedback import Feedback
from ..screening import Finding

#: The samples (n, 3) of each group, by its number.
Samples = Mapping[int, np.ndarray]
#: Changes the heights of some places, and their standard errors if there are any, in place. NaN marks nodata.
Correction = Callable[[np.ndarray, np.ndarray | None], None]


@dataclass(frozen=True)
class Scales:
    """The measures of a whole map that the constraints of any part of it follow.

    They are the `sampling` of its lines, its `relief`, which is its range of heights, and its `usual_relief`, which is
    that range without the highest and the lowest few.
    """

    sampling: Sampling
    relief: float
    usual_relief: float


@dataclass(frozen=True)
class Context:
    """What all the constraints of one DEM share.

    That is the data's convex `hull`, the `sampling` of lines, the `cell` size, and the user's options. `whole` is
    given if the data is only a part of a map.
    """

    hull: Hull
    sampling: Sampling
    cell: float
    method: MethodOptions
    threads: int | None
    whole: Scales | None = None


@dataclass(frozen=True)
class FitInputs:
    """All that decides one fit. `blunders` (k, 2) are the positions of the samples that are gross blunders."""

    method: MethodOptions
    groups: Mapping[int, PointGroup]
    samples: Samples
    blunders: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))


class Constraint:
    """One kind of input. A subclass overrides the hooks that it needs, and the others do nothing.

    `dem.surface.build_surface` calls the hooks of stages 1 to 6, and `dem.fitted` calls the rest. Each stage runs
    over all the constraints, in the order of their list, before the next begins. No hook changes its arguments, except
    where it says so.
    """

    #: What the constraint found suspicious in its input, other than in `screen`. It is read after the last stage.
    findings: Sequence[Finding] = ()
    #: The lines that its samples lie on. The greatest distance from the data is measured to these as well.
    lines: Lines | None = None
    #: Whether its corrections overwrite all the places that it covers, so that the fit need not be evaluated there.
    replaces_fit = False
    #: The reaches of its streams, set once the surface is built. Each runs downstream with a falling height, and ends
    #: exactly where the reaches below it start. They are in order, upstream first.
    stream_network: Lines | None = None

    # Stage 1: collect the samples.

    def samples(self) -> Samples:
        """Return the samples that this input contributes."""
        return {}

    def groups(self) -> Mapping[int, PointGroup]:
        """Return the descriptions of its own groups, and of the standard groups that it changes."""
        return {}

    def adjust_method(self, method: MethodOptions) -> MethodOptions:
        """Return the options of the interpolator, changed if this input needs it."""
        return method

    # Before each fit.

    def barriers(self) -> Barriers | None:
        """Return the lines across which the surface may crease or jump, if there are any."""
        return None

    def variance_factors(self, group: int, xy: np.ndarray) -> np.ndarray | None:
        """Return the factor (k,) on the `group`'s error variance for its samples at `xy` (k, 2), or None for 1."""
        return None

    # Stage 2: make the first fit.

    def first_fit_inputs(self, inputs: FitInputs) -> FitInputs:
        """Return what the first fit should use instead of `inputs`, or `inputs` itself if they will do."""
        return inputs

    # Stage 3: screen the data against the first fit.

    def screen(self, data: Dataset, first_fit: Interpolant, feedback: Feedback) -> tuple[list[Finding], np.ndarray]:
        """Return what is suspicious in this input, and the positions (k, 2) of its gross blunders."""
        return [], np.empty((0, 2))

    # Stage 4: adjust the samples. If any change, the first fit is made again.

    def read_first_fit(self, first_fit: Interpolant, feedback: Feedback) -> None:
        """Take from the first fit whatever `adjust_samples` needs, such as a water level."""

    def adjust_samples(self, samples: Samples) -> Samples:
        """Return the `samples` of all the constraints with some added or removed, or `samples` itself if none are.

        This is called once for the samples of the final fit, and once for those of the first fit.
        """
        return samples

    # Stage 5: add pseudo-observations.

    def pseudo_observations(self, samples: Samples, first_fit: Interpolant, feedback: Feedback) -> np.ndarray:
        """Return the pseudo-observations (k, 3) to add to the `samples` of all the constraints."""
        return np.empty((0, 3))

    def filter_pseudo_observations(self, xyz: np.ndarray) -> np.ndarray:
        """Return those of all the constraints' pseudo-observations (k, 3) that this one allows."""
        return xyz

    # Stage 6: revise the fitted surface. If any samples change, the final fit is made again.

    def revise_samples(self, samples: Samples, fit: Interpolant, feedback: Feedback) -> Samples:
        """Return the `samples` of the final `fit`, pseudo-observations included, with some added or changed, or
        `samples` itself if none are.
        """
        return samples

    # After the final fit.

    def covers(self, places: Places) -> np.ndarray | None:
        """Return a mask of the `places` that get a height however far they are from the samples, or None."""
        return None

    def correction(self, places: Places) -> Correction | None:
        """Return the correction of the fitted heights at the `places`, or None if they need none.

        That of a tile's cells may be sent to another process. It must be picklable, and hold only what they need.
        """
        return None

    def summary(self) -> dict[str, Any]:
        """Return this input's entries for the DEM's summary."""
        return {}
