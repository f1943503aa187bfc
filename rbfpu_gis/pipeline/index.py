"""Reading the files of a map one at a time into a temporary folder, all in one CRS, and keeping only their index.

Each file is first read by itself. The files may differ in their *reference*, which is their CRS with the unit and the
datum of their heights, or in their format, and there may be *supporting* inputs, such as breaklines and lakes. If so,
one file of each kind is then read together with those inputs, as a job in memory would read them. That settles the
map's reference. Any file that was first read in another is read again, and converted.

A *piece* is one layer of a file, or a part of a large one, in temporary files of its own (see `core.blocks.store`).
"""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.blocks.store import Piece, Store
from ..core.dem.limits import range_notices
from ..core.geometry.boxes import Bounds, bounds_of, box_around
from ..core.geometry.features import Features, LayerFacts, Polygon, lake_layers
from ..core.ingest.dataset import sort_features, with_chained_contours, with_declared_roles
from ..core.options import Options
from ..core.options.inputs import Input
from ..core.options.roles import LINE_ROLES, ROLES
from ..core.runtime.errors import RunError
from ..core.runtime.feedback import Feedback
from ..core.runtime.notices import Caveat, Notice
from ..core.screening.agreement import Verdict, apply, apply_to_lakes, judge
from ..core.screening.ground import key_of, samples_of
from .host import Reference, Size
from .job import Job
from .read import MapData, read_map, require_ground, with_agreeing_heights
from .workers import Call, WorkerDied, Workers


@dataclass(frozen=True)
class IndexedFile:
    """What is kept of one file: the `reference` in which it was read, its `extent`, and its `pieces`."""

    reference: Reference
    extent: Bounds
    pieces: tuple[Piece, ...]
    facts: tuple[LayerFacts, ...]
    notices: tuple[Notice, ...]
    caveats: tuple[Caveat, ...]
    #: Whether it states no CRS.
    lacks_crs: bool


@dataclass(frozen=True)
class MapIndex:
    """The `files` of a map that could be read, and the `failures` of the others, both by their numbers.

    `data` has the map's reference, its polygons and any given grid, but no layers. `lines` are the supporting lines.
    """

    files: Mapping[int, IndexedFile]
    failures: Mapping[int, Exception]
    data: MapData
    lines: IndexedFile | None = None

    @property
    def parts(self) -> list[IndexedFile]:
        """The files, and then any supporting lines."""
        return [*self.files.values(), *filter(None, [self.lines])]

    @property
    def pieces(self) -> list[Piece]:
        return [piece for part in self.parts for piece in part.pieces]

    @property
    def roles(self) -> set[str]:
        return {piece.layer.role for piece in self.pieces}

    @property
    def size(self) -> Size:
        points = sum(piece.vertices for piece in self.pieces if piece.is_points)
        return Size(points, sum(piece.vertices for piece in self.pieces) - points)

    @property
    def notices(self) -> list[Notice]:
        """The notices from reading, each once."""
        notices = (*(notice for part in self.parts for notice in part.notices), *self.data.notices)
        return list({notice.message: notice for notice in notices}.values())

    @property
    def facts(self) -> list[LayerFacts]:
        """The facts of each layer, whose parts are joined."""
        joined: dict[tuple[str, bool], LayerFacts] = {}
        for facts in (facts for part in self.parts for facts in part.facts):
            key = facts.name, facts.is_points
            joined[key] = joined[key].joined(facts) if key in joined else facts
        return list(joined.values())

    def with_pieces(self, changed: Mapping[Path, Sequence[Piece]]) -> MapIndex:
        """Return the index with some pieces replaced. `changed` maps a piece's path to any number of new ones."""

        def updated(file: IndexedFile) -> IndexedFile:
            pieces = tuple(new for old in file.pieces for new in changed.get(old.path, [old]))
            return replace(file, pieces=pieces, extent=box_around([piece.box for piece in pieces] or [file.extent]))

        files = {number: updated(file) for number, file in self.files.items()}
        return replace(self, files=files, lines=self.lines and updated(self.lines))


@dataclass(frozen=True)
class _File:
    """The `job` that reads one file alone, what messages call its inputs, and where its pieces go."""

    job: Job
    names: Sequence[str]
    path: Path


def index_map(job: Job, files: Sequence[Sequence[Input]], workers: Workers, feedback: Feedback) -> MapIndex:
    """Read the `files` of a `job`, and return their index. Earlier files take precedence in the choice of the CRS.

    Each file is a list of inputs, since it may be read in several ways, as for two of its layers. Its heights are
    checked by themselves as it is read, and against those of the other inputs at the end.
    """
    index = _read_files(job, files, workers, feedback)
    require_ground((piece.layer for file in index.files.values() for piece in file.pieces), index.notices)
    if len(index.parts) + bool(index.data.lakes) < 2 and len(index.pieces) < 2:
        return index
    changed, lakes, notices = workers.call(_agreeing, Store(index.pieces), index.data.lakes, feedback=feedback.quiet)
    data = replace(index.data, lakes=lakes, notices=(*index.data.notices, *notices))
    return replace(index.with_pieces(changed), data=data)


def _agreeing(
    store: Store, lakes: Sequence[Polygon], feedback: Feedback
) -> tuple[dict[Path, list[Piece]], tuple[Polygon, ...], list[Notice]]:
    """Do what `in_agreement` does, for layers in a `store`. Return the pieces that change by path, and the rest."""
    verdicts, notices = judge([*store.samples(), *samples_of(lake_layers(lakes))])
    changed = {}
    for piece in store.pieces:
        feedback.check()
        if piece.layer.is_supporting or verdicts.get(key_of(piece.layer), Verdict()) != Verdict():
            layer = piece.read()
            if (kept := apply(verdicts, layer, notices)) is not layer:
                changed[piece.path] = piece.rewritten(kept, "agreed")
    return changed, apply_to_lakes(verdicts, lakes, notices), notices


def _read_files(job: Job, files: Sequence[Sequence[Input]], workers: Workers, feedback: Feedback) -> MapIndex:
    """Return the index of the `files`, all in one reference."""
    first_reading, second_reading = feedback.split(first_reading=9, second_reading=1)
    names = iter(job.host.names_in_messages([item for inputs in files for item in inputs]))
    grid, crs = job.host.asked_grid(job.options)
    alone = job.with_supporting(())
    items = {
        number: _File(
            workers.portable(replace(alone, inputs=tuple(inputs))),
            [next(names) for _ in inputs],
            workers.folder / f"file{number}",
        )
        for number, inputs in enumerate(files)
    }
    failures: dict[int, Exception] = {}

    def for_each(function: Callable[..., Any], common: Any, some: Mapping[int, Any], step: Feedback) -> dict[int, Any]:
        """Return the results for `some` files in their order, and note the files that fail."""
        results: dict[int, Any] = {}
        calls = deque(Call(number, function, item, uses_host=True) for number, item in some.items())
        with closing(workers.run(common, calls, step)) as finished:
            for number, result in finished:
                if isinstance(result, (RunError, WorkerDied, MemoryError)):  # The file itself may well be sound.
                    raise result
                (failures if isinstance(result, Exception) else results)[number] = result
        return dict(sorted(results.items()))

    def together(numbers: Iterable[int]) -> Job:
        return workers.portable(replace(job, inputs=tuple(item for number in numbers for item in files[number])))

    found: dict[int, IndexedFile] = for_each(_index_file, Reference(crs), items, first_reading)
    if not found:
        return MapIndex({}, failures, MapData(Reference(crs)))
    # A file that can be read alone may not go with the others, as when it is on a site grid. So each file whose CRS
    # is not the most common one is tried together with a file that has that CRS.
    systems = {number: file.reference.crs for number, file in found.items()}
    counts = Counter(systems.values())
    usual = max(found, key=lambda number: (systems[number] is not None, counts[systems[number]]))
    pairs = {
        number: together([usual, number]).with_supporting(()) for number in found if systems[number] != systems[usual]
    }
    for_each(_try_together, None, pairs, feedback.quiet)

    found = {number: file for number, file in found.items() if number not in failures}
    examples = {_kind(items[number], file): number for number, file in reversed(found.items())}
    if len(examples) == 1 and not job.supporting and job.options.grid.base is None:
        return MapIndex(found, failures, MapData(found[usual].reference, grid=grid))
    data, lines, is_overruled = workers.call(
        _read_together,
        together(sorted(examples.values())),
        workers.folder / "lines",
        feedback=feedback.quiet,
        uses_host=True,
    )
    again = {}
    for number, file in found.items():
        given = items[number].job.options.read.source_crs
        source_crs = _source_crs(file, data, is_overruled, given)
        if file.reference != data.reference or source_crs is not given:
            again[number] = replace(items[number], job=items[number].job.changed(source_crs=source_crs))
    found |= for_each(_index_file, data.reference, again, second_reading)
    return MapIndex({number: file for number, file in found.items() if number not in failures}, failures, data, lines)


def _kind(item: _File, file: IndexedFile) -> Hashable:
    """Return a key that is the same for files that are read alike, so that one can be the example for them all."""
    return file.reference, file.lacks_crs, item.job.host.format_of(item.job.inputs[0]), _is_overruled(file.notices)


def _source_crs(file: IndexedFile, together: MapData, is_overruled: bool, given: Any) -> Any:
    """Return the ``source_crs`` with which a file, read alone, gets the CRS that it would get among all the inputs.

    `together` is the data of the examples, in which the option `given` overruled a stated CRS if `is_overruled`.
    """
    if _is_overruled(file.notices) and not is_overruled:
        return None
    # Alone, a file without a CRS is taken to be in the DEM's. Among others, it is taken to be in theirs.
    is_among_others = file.lacks_crs and together.assumed_crs not in (None, together.reference.crs)
    return together.assumed_crs if given is None and is_among_others else given


def _is_overruled(notices: Iterable[Notice]) -> bool:
    """Return whether ``source_crs`` overruled a stated CRS. It does so only if no input that is read lacks one."""
    return any(notice.code == "source_crs" and notice.warning for notice in notices)


def _index_file(into: Reference, item: _File, feedback: Feedback) -> IndexedFile:
    """Read one file, a part at a time if its format allows that, and return its index."""
    job, parts = item.job, []
    for number, part in enumerate(job.host.read_in_parts(job.inputs, item.names, job.options, into, feedback)):
        data = MapData(
            Reference(part.crs, part.heights), part.layers, notices=part.notices, assumed_crs=part.assumed_crs
        )
        path, extent = item.path.with_name(f"{item.path.name}-{number}"), bounds_of(each.xyz for each in part.layers)
        parts.append(_store(with_agreeing_heights(data), extent, job.options, path))
    return replace(
        parts[0],
        extent=box_around([part.extent for part in parts]),
        pieces=tuple(piece for part in parts for piece in part.pieces),
        facts=tuple(facts for part in parts for facts in part.facts),
        notices=tuple(notice for part in parts for notice in part.notices),
    )


def _store(data: MapData, extent: Bounds, options: Options, path: Path) -> IndexedFile:
    """Store the layers of the `data`, which have this `extent`, in files that start with `path`. Return their index."""
    read = [layer for layer in data.layers if len(layer.xyz)]
    chained, on_chaining = with_chained_contours(read, options.terrain.contours)
    layers = [part for layer in chained for part in with_declared_roles(layer, options.terrain.contours)]
    pieces = [Piece.write(layer, path.with_name(f"{path.name}-{number}")) for number, layer in enumerate(layers)]
    notices = [*data.notices, *on_chaining, *_beyond_range(layers, options)]
    # All the places of all the files could fill the memory, so they are kept only for the layer of warnings.
    if "warnings" not in options.output.wanted:
        notices = [notice.abridged() for notice in notices]
    return IndexedFile(
        data.reference,
        extent,
        tuple(pieces),
        tuple(map(LayerFacts.of, read)),
        tuple(notices),
        tuple(caveat for layer in data.layers for caveat in layer.caveats),
        data.reference.crs is None or data.assumed_crs is not None,
    )


def _beyond_range(layers: Sequence[Features], options: Options) -> list[Notice]:
    """Return a warning on the features of one file that have heights outside the option ``z_range``."""
    measured = [layer for layer in layers if ROLES[layer.role].is_ground and not np.isnan(layer.xyz[:, 2]).all()]
    if options.terrain.z_range is None or all(layer.role == "streams" for layer in measured):
        return []
    outside = range_notices(sort_features(measured, "auto")[0], options.terrain.z_range)
    return [replace(notice, message=f"{layers[0].name}: " + notice.message) for notice in outside]


def _try_together(common: None, job: Job, feedback: Feedback) -> None:
    """Read the start of each input of a `job`, which raises an error if they do not go together."""
    read_map(job, feedback, only_start=True)


def _read_together(job: Job, path: Path, feedback: Feedback) -> tuple[MapData, IndexedFile | None, bool]:
    """Read the start of each main input of a `job` together with its supporting inputs.

    Return that data without its layers, the index of the supporting lines, which are stored at `path`, and whether
    ``source_crs`` overruled a CRS.
    """
    data = read_map(job, feedback, only_start=True)
    lines = tuple(layer for layer in data.layers if layer.is_supporting)
    index = None
    if lines:
        index = _store(
            replace(data, layers=lines, notices=()), bounds_of(each.xyz for each in lines), job.options, path
        )
    # The notices on the main inputs are dropped, since `_index_file` gives them in full.
    names = job.host.names_in_messages([*job.inputs, *(item for item in job.supporting if item.role in LINE_ROLES)])
    main, supporting = tuple(names[: len(job.inputs)]), tuple(names[len(job.inputs) :])
    kept = tuple(
        each for each in data.notices if each.message.startswith(supporting) or not each.message.startswith(main)
    )
    return replace(data, layers=(), notices=kept), index, _is_overruled(data.notices)
