"""One surface through scattered data, by any of the methods.

The surface blends local fits on overlapping balls, the *patches*. The *cover* is the set of all patches, a patch's
*stencil* is the points that it is fitted to, and *targets* are the places where the surface is evaluated. Patches are
fitted in batches when targets need them, and only so many are kept, so memory stays bounded. There are n points in m
dimensions, and a batch has p patches.
"""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..options import MethodOptions
from ..runtime.arrays import bounding_box
from ..runtime.feedback import SILENT, Feedback
from ..runtime.parallel import chunks, ordered_map, together
from .auto.fitter import AutoFitter
from .auto.method import AutoMethod
from .auto.sides import DividedBatch, SideSearch
from .backend import choose_backend, load_backend
from .barriers import Barriers
from .blend import Blend, PartialSum, Query, partial_sum
from .calibration import Calibration, Probes, frame_for
from .groups import DEFAULT_TABLE, GroupTable
from .local import PatchFits
from .paper import PaperFitter, PaperMethod
from .sites import BITS, Sites, snap
from .stencil import Stencils
from .targets import Raster, Scattered, Targets

#: The most patches in a batch, by method. Larger batches spend less time in the interpreter. Smaller ones stay in the
#: cache, and let a job be cancelled sooner.
_BATCH_PATCHES = {"auto": 1024, "bloocv": 32, "fixed": 128}
#: Roughly the most pairs of a patch and a target in a batch, with the same trade-off.
_BATCH_PAIRS = 400_000
#: Rough seconds that the NumPy backend takes for each point, by method. These times only choose the backend. They err
#: on the high side, so that a job of middling size compiles the loops for later ones.
_POINT_SECONDS = {"auto": 1.5e-4, "bloocv": 1e-3, "fixed": 1e-4}
#: Rough seconds that it takes for each target.
_TARGET_SECONDS = 4e-6
#: Rough seconds that it takes for a job of any size.
_START_SECONDS = 0.4

#: The values (k,) at k targets, and their standard errors (k,) if they were asked for.
Values = tuple[np.ndarray, np.ndarray | None]
#: A part of an evaluation: the indices of patches to fit and None, or else rows of some kept fits and those fits.
_Part = tuple[np.ndarray, PatchFits | None]


@dataclass(frozen=True)
class PatchBatch:
    """Some patches, with all that is needed to fit them.

    `members` (p, stencil size) indexes the `sites`, with -1 for padding. `centres` is (p, m), and `radii` has a row of
    candidate radii for each patch. `backend` is a name for `load_backend`.
    """

    fitter: AutoFitter | PaperFitter
    backend: str
    sites: Sites
    members: np.ndarray
    centres: np.ndarray
    radii: np.ndarray

    def fit(self) -> PatchFits:
        """Fit the patches."""
        stencils = Stencils.gather(self.sites, self.centres, self.members)
        return self.fitter.fit(self.centres, self.radii, stencils, load_backend(self.backend))

    def partial_sum(self, query: Query) -> PartialSum:
        """Fit the patches, and return what they add to the blend at the query's targets."""
        return partial_sum(self.fit(), query, load_backend(self.backend))

    def portable(self) -> PatchBatch:
        """Return the same batch with only the sites that it uses, to send to another process."""
        sites, members = self.sites.used_by(self.members)
        return replace(self, sites=sites, members=members)


@dataclass(frozen=True)
class Units:
    """The scaling ``(value - offset) / span``.

    It puts the values between 0 and 1, so that tolerances hold in any unit.
    """

    offset: float
    span: float

    def restore(self, blend: Blend) -> Values:
        """Return the blend's values and standard errors in the caller's unit."""
        values, errors = blend.result()
        return values * self.span + self.offset, None if errors is None else errors * self.span


@dataclass(frozen=True)
class EvaluationTask:
    """The evaluation of some targets, as a call that can be pickled and run in another process."""

    query: Query
    batches: tuple[PatchBatch | DividedBatch, ...]
    units: Units

    def __call__(self) -> Values:
        blend = Blend(self.query)
        for partial in ordered_map(lambda batch: batch.partial_sum(self.query), self.batches, threads=1):
            blend.add(partial)
        return self.units.restore(blend)


class Interpolant:
    """A surface through `points` (n, m) with `values` (n,). Creating it lays out the patches, but does not fit them.

    Parameters
    ----------
    groups : (n,) int8 array, optional
        Each point's group in `table`. By default all the points are plain measurements.
    table
        The errors and kernel hints of each group.
    variance_factors : (n,) array, optional
        The factor by which each point's error variance differs from its group's.
    barriers
        Lines that the fits do not reach across. They need two dimensions and the method "auto".
    domain : (2, m) array, optional
        The corners of the box to cover. By default it is the points' bounding box.
    shared
        For points that are part of a larger data set, its calibration. For a large data set, or for the parts of one
        around its probes, those probes. Only the method "auto" takes either.
    expected_targets
        Roughly how many targets will be evaluated. It only helps to choose the backend.
    """

    def __init__(
        self,
        points: np.ndarray,
        values: np.ndarray,
        options: MethodOptions,
        *,
        groups: np.ndarray | None = None,
        table: GroupTable = DEFAULT_TABLE,
        variance_factors: np.ndarray | None = None,
        barriers: Barriers | None = None,
        domain: np.ndarray | None = None,
        shared: Calibration | Probes | None = None,
        expected_targets: int = 0,
        threads: int | None = None,
        feedback: Feedback = SILENT,
    ) -> None:
        box = bounding_box(points) if domain is None else domain
        self.frame = frame_for(box, shared)
        self.units = Units(float(values.min()), float(np.ptp(values)) or 1.0)
        self._threads, self._batch_patches = threads, _BATCH_PATCHES[options.method]
        seconds = _START_SECONDS + len(values) * _POINT_SECONDS[options.method] + expected_targets * _TARGET_SECONDS
        self.backend, self.sites = together(
            threads,
            lambda: choose_backend(points.shape[1], seconds),
            lambda: Sites.merge(
                self.frame.to_unit(points),
                (values - self.units.offset) / self.units.span,
                groups,
                table,
                variance_factors,
            ),
        )
        #: How many points were merged into another at the same position.
        self.merged_points = len(values) - len(self.sites.values)
        feedback.check()
        if options.smoothing:
            options = replace(options, smoothing=options.smoothing / self.units.span)
        self.method: AutoMethod | PaperMethod
        self._sides: SideSearch | None = None
        if options.method == "auto":
            table, barriers = table.in_unit(self.units.span), barriers and barriers.in_frame(self.frame)
            in_cube: Calibration | np.ndarray | None = None
            if isinstance(shared, Calibration):
                in_cube = shared.holding(box).scaled(1 / self.frame.length, 1 / self.units.span)
            elif shared is not None:
                in_cube = self.frame.to_unit(shared.xy)
            self.method = AutoMethod(
                self.sites, self.frame.sides, options, table, barriers, in_cube, self.backend, threads, feedback
            )
            self._sides = self.method.sides
        else:
            self.method = PaperMethod(self.sites, self.frame.sides, options, threads, feedback)
        self._kept: KeptFits | None = None
        feedback.report(1.0)

    @property
    def noise(self) -> float | None:
        """The usual standard error of the values whose error is not stated, or None if the method has no estimate."""
        noise = self.method.noise if isinstance(self.method, AutoMethod) else None
        return None if noise is None else noise * self.units.span

    def calibration(self) -> Calibration:
        """Return what an interpolant of a part of the data needs in order to give the same surface there."""
        if not isinstance(self.method, AutoMethod):
            raise TypeError('Only the method "auto" has a calibration.')
        prior, level = self.method.fitter.prior, self.method.finest_level
        in_cube = Calibration((), 1.0, level, tuple(prior.mean), tuple(prior.std.tolist()), self.method.noise)
        return replace(in_cube.scaled(self.frame.length, self.units.span), origin=tuple(self.frame.origin.tolist()))

    def regroup(self, points: np.ndarray, group: int) -> None:
        """Move the data at the positions `points` (k, m) to another `group` of the table."""
        distances, found = self.sites.tree.query(snap(self.frame.to_unit(points)))
        self.sites.groups[found[distances < 2.0 ** (2 - BITS)]] = group
        self._kept = None

    def stencils_at(self, points: np.ndarray) -> Stencils:
        """Return the data around each of the `points` (k, m), as a patch of the method "auto" would take them.

        The stencils are in the unit cube, with values from 0 to 1.
        """
        if not isinstance(self.method, AutoMethod):
            raise TypeError('Only the method "auto" has stencils at any point.')
        return self.method.stencils_at(self.sites, snap(self.frame.to_unit(points)), self.backend)

    def patches_in_domain(self) -> np.ndarray:
        """Return the indices of the patches that meet the domain."""
        return self.method.cover.touching(np.zeros_like(self.frame.sides), self.frame.sides)

    def fit(self, patches: np.ndarray, feedback: Feedback = SILENT) -> Iterator[PatchFits]:
        """Fit the patches with these indices, and yield them batch by batch. Those near barriers come last."""
        divided, in_void = self._near_barriers(patches), self.method.cover.in_void[patches]
        parts = [
            alike[part]
            for alike in (patches[~divided], patches[divided & in_void], patches[divided & ~in_void])
            for part in chunks(len(alike), self._batch_patches)
        ]
        for done, fits in enumerate(ordered_map(lambda part: self._batch(part).fit(), parts, self._threads)):
            feedback.report((done + 1) / len(parts))
            yield fits

    def describe(self, fitted: Iterable[PatchFits]) -> dict[str, np.ndarray]:
        """Return the patches' "centre", "radius" and the method's own columns, in the caller's units."""
        tables = [{"centre": fits.centres, "radius": fits.radii, **fits.columns} for fits in fitted]
        table = {name: np.concatenate([part[name] for part in tables]) for name in tables[0]}
        table["centre"], table["radius"] = self.frame.from_unit(table["centre"]), table["radius"] * self.frame.length
        for name in table.keys() & {"error", "smoothing"}:
            table[name] = table[name] * self.units.span
        return table

    def evaluate(
        self,
        target_sets: Iterable[Targets],
        with_std: bool,
        feedback: Feedback = SILENT,
        count: int = 1,
        *,
        keep: bool = False,
    ) -> Iterator[Values]:
        """Yield the values at each of the `target_sets`, with standard errors if `with_std`.

        The threads go on to the next set without waiting. `count` is the number of sets, for reporting progress. With
        `keep`, the fitted patches are kept for later evaluations, and each set is finished before the next is begun.
        """
        if not keep:
            yield from self._evaluate(target_sets, with_std, feedback, count, None)
            return
        self._kept = self._kept or KeptFits(len(self.method.cover.radii))
        # One set at a time, which fits a set finds kept does not depend on the threads, and so neither does round-off.
        for number, targets in enumerate(target_sets):
            yield from self._evaluate([targets], with_std, feedback.share(number, count), 1, self._kept)

    def _evaluate(
        self, target_sets: Iterable[Targets], with_std: bool, feedback: Feedback, count: int, keep: KeptFits | None
    ) -> Iterator[Values]:
        """Yield what `evaluate` does, and add the patches that had to be fitted to `keep`."""

        def jobs() -> Iterator[tuple[Query, _Part, float]]:
            for targets in target_sets:
                query = self.query(targets, with_std)
                parts = self._split_patches(query, self._kept)
                yield from ((query, part, done / len(parts)) for done, part in enumerate(parts, 1))

        def work(job: tuple[Query, _Part, float]) -> tuple[Query, PartialSum | None, Fitted | None, float]:
            query, (patches, fits), done = job
            feedback.check()
            if not len(patches):
                return query, None, None, done
            if fits is not None:
                return query, partial_sum(fits.take(patches), query, load_backend(self.backend)), None, done
            batch = self._batch(patches)
            if keep is None or not isinstance(batch, PatchBatch):
                return query, batch.partial_sum(query), None, done
            fits = batch.fit()
            return query, partial_sum(fits, query, load_backend(self.backend)), (patches, fits), done

        blend, finished = None, 0
        for query, partial, fitted, done in ordered_map(work, jobs(), self._threads):
            if keep is not None and fitted is not None:
                keep.add(*fitted)
            blend = blend or Blend(query)
            if partial is not None:
                blend.add(partial)
            feedback.report(min(1.0, (finished + done) / count))
            if done == 1:
                yield self.units.restore(blend)
                blend, finished = None, finished + 1

    def task(self, targets: Targets, with_std: bool) -> EvaluationTask:
        """Return the evaluation at `targets` as a task that carries only the data that it needs."""
        query = self.query(targets, with_std)
        batches = (self._batch(part).portable() for part, _ in self._split_patches(query, None) if len(part))
        return EvaluationTask(query, tuple(batches), self.units)

    def query(self, targets: Targets, with_std: bool) -> Query:
        """Return `targets` as a query in the coordinates of the unit cube."""
        if isinstance(targets, Raster):
            (west, south), length = self.frame.origin, self.frame.length
            targets = Raster((targets.xs - west) / length, (targets.ys - south) / length, targets.wanted)
        else:
            targets = Scattered(self.frame.to_unit(targets.points))
        return Query(targets, self.method.cover.low, self.method.cover.high, self.method.margin, with_std)

    def _split_patches(self, query: Query, kept: KeptFits | None) -> list[_Part]:
        """Return the patches that a query needs, in parts of about equal work. Those that are `kept` come first.

        There is always at least one part, which may be empty.
        """
        if not query.targets.size:
            return [(np.empty(0, int), None)]
        patches, pairs = query.inside.patches_needed(self.method.cover)
        parts: list[_Part] = []
        unfitted = np.ones(len(patches), bool)
        for places, fits, rows in kept.find(patches) if kept else ():
            load, unfitted[places] = np.cumsum(pairs[places] / _BATCH_PAIRS), False
            parts += [(some, fits) for some in np.split(rows, np.flatnonzero(np.diff(np.ceil(load))) + 1)]
        patches, pairs = patches[unfitted], pairs[unfitted]
        # Patches in voids have longer stencils. They get their own batches, so that the others need no padding.
        divided, in_void = self._near_barriers(patches), self.method.cover.in_void[patches]
        for alike in (in_void & ~divided, ~in_void & ~divided, in_void & divided, ~in_void & divided):
            load = np.cumsum(np.maximum(1 / self._batch_patches, pairs[alike] / _BATCH_PAIRS))
            parts += [(some, None) for some in np.split(patches[alike], np.flatnonzero(np.diff(np.ceil(load))) + 1)]
        return [part for part in parts if len(part[0])] or parts[:1]

    def _near_barriers(self, patches: np.ndarray) -> np.ndarray:
        """Return which of the patches with these indices must be fitted side by side."""
        return np.zeros(len(patches), bool) if self._sides is None else self._sides.near_barriers[patches]

    def _batch(self, patches: np.ndarray) -> PatchBatch | DividedBatch:
        """Return the batch of the patches with these indices, of which all or none are near barriers."""
        fitter = self.method.fitter
        if self._sides is not None and self._sides.near_barriers[patches[0]] and isinstance(fitter, AutoFitter):
            return self._sides.batch(self.method.cover.take(patches), fitter, self.backend)
        members, radii = self.method.stencils(patches)
        return PatchBatch(
            self.method.fitter, self.backend, self.sites, members, self.method.cover.centres[patches], radii
        )


# Fitted patches that are kept for a while, because the surface will be evaluated over the same ground again.
#
# A *patch* is a ball with a local fit. Fitting it often costs more than evaluating it.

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
