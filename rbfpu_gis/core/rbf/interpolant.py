"""One surface through scattered data, by any of the methods. Patches are fitted when targets call for them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..options import MethodOptions
from ..runtime.arrays import bounding_box
from ..runtime.feedback import SILENT, Feedback
from ..runtime.parallel import chunks, ordered_map, together
from .auto.method import AutoMethod, AutoRule
from .backend import choose_backend, load_backend
from .blend import Blend, Query, Share, share_of
from .local import PatchFits
from .paper import PaperMethod, PaperRule
from .sites import BITS, EXACT, SUSPECT, Errors, Frame, Sites, snap
from .stencil import Stencils
from .targets import Raster, Scattered, Targets

#: A piece of work is at most so many patches, or about so many patch-target pairs. Larger pieces spend less time in
#: the interpreter; smaller ones stay in the cache and let a job stop sooner.
_PIECE_PATCHES = {"auto": 384, "bloocv": 32, "fixed": 128}
_PIECE_PAIRS = 200_000
#: NumPy's seconds for each point and each target, roughly: they only choose the backend.
_POINT_SECONDS = {"auto": 1.5e-4, "bloocv": 1e-3, "fixed": 1e-4}
_START_SECONDS, _TARGET_SECONDS = 0.4, 4e-6

Values = tuple[np.ndarray, np.ndarray | None]


@dataclass(frozen=True)
class PatchBatch:
    """Some patches with all that it takes to fit them."""

    rule: AutoRule | PaperRule
    backend: str
    sites: Sites
    members: np.ndarray
    centres: np.ndarray
    radii: np.ndarray

    def fit(self) -> PatchFits:
        stencils = Stencils.gather(self.sites, self.centres, self.members)
        return self.rule.fit(self.centres, self.radii, stencils, load_backend(self.backend))

    def share(self, query: Query) -> Share:
        return share_of(self.fit(), query, load_backend(self.backend))

    def portable(self) -> PatchBatch:
        """The same piece with only its own sites, to send elsewhere."""
        used = np.unique(self.members[self.members >= 0])
        members = np.where(self.members >= 0, np.searchsorted(used, self.members), -1).astype(np.int32)
        return replace(self, sites=self.sites.take(used), members=members)


@dataclass(frozen=True)
class Units:
    """The engine works on values from 0 to 1, so that its floors and tolerances hold in any unit."""

    datum: float
    relief: float

    def restore(self, blend: Blend) -> Values:
        values, errors = blend.result()
        return values * self.relief + self.datum, None if errors is None else errors * self.relief


@dataclass(frozen=True)
class EvaluationTask:
    """The evaluation of some targets, packed to run in another process."""

    query: Query
    pieces: tuple[PatchBatch, ...]
    units: Units

    def __call__(self) -> Values:
        blend = Blend(self.query)
        for share in ordered_map(lambda piece: piece.share(self.query), self.pieces, threads=1):
            blend.add(share)
        return self.units.restore(blend)


class Interpolant:
    """The cover and the rule for `points` (n, m) and `values` (n,) of these `kinds`, within the box `domain` (2, m).

    `expected_targets` only helps to choose the backend.
    """

    def __init__(
        self,
        points: np.ndarray,
        values: np.ndarray,
        options: MethodOptions,
        *,
        kinds: np.ndarray | None = None,
        errors: Errors = EXACT,
        domain: np.ndarray | None = None,
        expected_targets: int = 0,
        threads: int | None = None,
        feedback: Feedback = SILENT,
    ) -> None:
        self.frame = Frame.around(*(bounding_box(points) if domain is None else domain))
        self.units = Units(float(values.min()), float(np.ptp(values)) or 1.0)
        self._threads, self._piece_patches = threads, _PIECE_PATCHES[options.method]
        seconds = _START_SECONDS + len(values) * _POINT_SECONDS[options.method] + expected_targets * _TARGET_SECONDS
        self.backend, self.sites = together(
            threads,
            lambda: choose_backend(points.shape[1], seconds),
            lambda: Sites.merge(self.frame.to_unit(points), (values - self.units.datum) / self.units.relief, kinds),
        )
        feedback.report(0.3)
        if options.smoothing:
            options = replace(options, smoothing=options.smoothing / self.units.relief)
        self.method: AutoMethod | PaperMethod
        if options.method == "auto":
            backend = load_backend(self.backend)
            errors = errors.divided(self.units.relief)
            self.method = AutoMethod(self.sites, self.frame.sides, options, errors, backend, threads, feedback)
        else:
            self.method = PaperMethod(self.sites, self.frame.sides, options, threads, feedback)
        feedback.report(1.0)

    @property
    def noise(self) -> float | None:
        """The standard error that the measured values usually have, where the method has estimated it."""
        noise = self.method.noise if isinstance(self.method, AutoMethod) else None
        return None if noise is None else noise * self.units.relief

    def distrust(self, points: np.ndarray) -> None:
        """Mark the data at these positions as SUSPECT."""
        distances, found = self.sites.tree.query(snap(self.frame.to_unit(points)))
        self.sites.kinds[found[distances < 2.0 ** (2 - BITS)]] = SUSPECT

    def patches_in_domain(self) -> np.ndarray:
        return self.method.cover.touching(np.zeros_like(self.frame.sides), self.frame.sides)

    def fit(self, patches: np.ndarray, feedback: Feedback = SILENT) -> Iterator[PatchFits]:
        parts = chunks(len(patches), self._piece_patches)
        for done, fits in enumerate(ordered_map(lambda part: self._piece(patches[part]).fit(), parts, self._threads)):
            feedback.report((done + 1) / len(parts))
            yield fits

    def describe(self, fitted: Iterable[PatchFits]) -> dict[str, np.ndarray]:
        """The patches' "centre", "radius" and own columns, in the data's units."""
        tables = [{"centre": fits.centres, "radius": fits.radii, **fits.columns} for fits in fitted]
        table = {name: np.concatenate([part[name] for part in tables]) for name in tables[0]}
        table["centre"], table["radius"] = self.frame.from_unit(table["centre"]), table["radius"] * self.frame.length
        for name in table.keys() & {"error", "smoothing"}:
            table[name] = table[name] * self.units.relief
        return table

    def evaluate(
        self, many: Iterable[Targets], with_std: bool, feedback: Feedback = SILENT, count: int = 1
    ) -> Iterator[Values]:
        """The values and standard errors at each of `count` sets of targets. The threads work on across the sets."""

        def jobs() -> Iterator[tuple[Query, np.ndarray, float]]:
            for targets in many:
                query = self.query(targets, with_std)
                parts = self._parts(query)
                yield from ((query, part, done / len(parts)) for done, part in enumerate(parts, 1))

        def work(job: tuple[Query, np.ndarray, float]) -> tuple[Query, Share | None, float]:
            query, patches, done = job
            feedback.check()
            return query, self._piece(patches).share(query) if len(patches) else None, done

        blend, finished = None, 0
        for query, share, done in ordered_map(work, jobs(), self._threads):
            blend = blend or Blend(query)
            if share is not None:
                blend.add(share)
            feedback.report(min(1.0, (finished + done) / count))
            if done == 1:
                yield self.units.restore(blend)
                blend, finished = None, finished + 1

    def errand(self, targets: Targets, with_std: bool) -> EvaluationTask:
        query = self.query(targets, with_std)
        pieces = (self._piece(part).portable() for part in self._parts(query) if len(part))
        return EvaluationTask(query, tuple(pieces), self.units)

    def query(self, targets: Targets, with_std: bool) -> Query:
        if isinstance(targets, Raster):
            (west, south), length = self.frame.origin, self.frame.length
            targets = Raster((targets.xs - west) / length, (targets.ys - south) / length, targets.wanted)
        else:
            targets = Scattered(self.frame.to_unit(targets.points))
        return Query(targets, self.method.cover.low, self.method.cover.high, self.method.margin, with_std)

    def _parts(self, query: Query) -> list[np.ndarray]:
        """The patches that a query needs, in pieces of about equal work; at least one piece, if empty."""
        if not query.targets.size:
            return [np.empty(0, int)]
        patches, pairs = query.inside.demand(self.method.cover)
        parts = []
        # Patches in voids have longer stencils, to which the others would be padded.
        for alike in (in_void := self.method.cover.in_void[patches], ~in_void):
            load = np.cumsum(np.maximum(1 / self._piece_patches, pairs[alike] / _PIECE_PAIRS))
            parts += np.split(patches[alike], np.flatnonzero(np.diff(np.ceil(load))) + 1)
        return [part for part in parts if len(part)] or parts[:1]

    def _piece(self, patches: np.ndarray) -> PatchBatch:
        members, radii = self.method.stencils(patches)
        return PatchBatch(
            self.method.rule, self.backend, self.sites, members, self.method.cover.centres[patches], radii
        )
