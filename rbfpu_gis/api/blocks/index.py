"""Reading the files of a map one at a time into a temporary folder, all in one CRS, and keeping only their index.

Each file is first read by itself. The files may differ in their CRS, their *system of heights* (the unit and the
vertical datum) or their format, and there may be *supporting* inputs, such as breaklines and lakes. If so, one file of
each kind is then read together with those inputs, as a job in memory would read them. That settles the map's CRS and
its system of heights. Any file that was first read in a different CRS or system is read again, and converted.
"""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...core.blocks.store import Piece
from ...core.dem.z_range import range_notices
from ...core.geometry.boxes import bounds_of, box_around
from ...core.geometry.features import Features
from ...core.geometry.grid import Bounds
from ...core.ingest.dataset import sort_features, with_chained_contours, with_declared_roles
from ...core.ingest.vertical import HeightSystem
from ...core.options import Options
from ...core.options.inputs import LINE_ROLES, Input
from ...core.runtime.feedback import Feedback
from ...core.runtime.notices import Caveat, Notice
from ...io.files import as_path
from ...io.read.inputs import input_names, read_in_parts
from ..job import Job, load_job
from ..sources import supporting_inputs, with_supporting
from ..workers import Call, Workers, portable_input
from .size import WHOLE_MAP_ROLES

if TYPE_CHECKING:
    from pyproj import CRS


@dataclass(frozen=True)
class IndexedFile:
    """What is kept of one file: its `crs` and `heights` as it was read, its `extent`, and its `pieces`, if stored.

    `points` and `vertices` count its points and the vertices of its lines, and `roles` are those of its layers.
    """

    crs: CRS | None
    heights: HeightSystem[Any] | None
    extent: Bounds
    points: int
    vertices: int
    roles: frozenset[str]
    pieces: tuple[Piece, ...]
    notices: tuple[Notice, ...]
    caveats: tuple[Caveat, ...]
    #: Whether it states no CRS.
    lacks_crs: bool


@dataclass(frozen=True)
class MapIndex:
    """The `files` of a map that could be read, and the `failures` of the others, both by their numbers.

    `job` has the map's CRS, its polygons and any given grid, but no layers. `lines` are the supporting lines.
    """

    files: Mapping[int, IndexedFile]
    failures: Mapping[int, Exception]
    job: Job
    lines: IndexedFile | None

    @property
    def parts(self) -> list[IndexedFile]:
        """The files, and then any supporting lines."""
        return [*self.files.values(), *filter(None, [self.lines])]

    @property
    def size(self) -> tuple[int, int]:
        """The number of points, and that of the vertices of lines."""
        return sum(part.points for part in self.parts), sum(part.vertices for part in self.parts)

    @property
    def whole_map_role(self) -> str | None:
        """A role among the layers that needs all the data in memory at once, if there is one."""
        return next((role for role in WHOLE_MAP_ROLES if any(role in part.roles for part in self.parts)), None)

    @property
    def notices(self) -> list[Notice]:
        """The notices from reading, each once."""
        notices = (*(notice for part in self.parts for notice in part.notices), *self.job.notices)
        return list({notice.message: notice for notice in notices}.values())

    def with_pieces(self, changed: Mapping[Path, Piece | None]) -> MapIndex:
        """Return the index with some pieces replaced. `changed` maps a piece's path to the new piece, or to None."""

        def updated(file: IndexedFile) -> IndexedFile:
            pieces = tuple(filter(None, (changed.get(piece.path, piece) for piece in file.pieces)))
            return replace(file, pieces=pieces, extent=box_around([each.box for each in pieces] or [file.extent]))

        files = {number: updated(file) for number, file in self.files.items()}
        return replace(self, files=files, lines=self.lines and updated(self.lines))


@dataclass(frozen=True)
class _File:
    """The `inputs` that say how one file is read, what messages call them, and where its pieces go, if anywhere."""

    inputs: Sequence[Input]
    names: Sequence[str]
    path: Path | None
    #: The value of --source-crs for this file.
    source_crs: Any = None


@dataclass(frozen=True)
class _Reading:
    """How the files are read: with these `options`, and into this `crs` and these `heights` unless they are None."""

    options: Options
    crs: Any
    heights: HeightSystem[Any] | None = None


def index_map(
    files: Sequence[Sequence[Input]], options: Options, workers: Workers, is_stored: bool, feedback: Feedback
) -> MapIndex:
    """Read the `files`, and return their index. Earlier files take precedence in the choice of the map's CRS.

    Each file is a list of inputs, since it may be read in several ways, as for two of its layers. If `is_stored` is
    false, no pieces are written, and only each file's extent, counts and notices are kept.
    """
    names, options = iter(input_names([item for inputs in files for item in inputs])), workers.portable(options)
    items = {
        number: _File(
            list(inputs if workers.cluster is None else map(portable_input, inputs)),
            [next(names) for _ in inputs],
            workers.folder / f"file{number}" if is_stored else None,
            options.read.source_crs,
        )
        for number, inputs in enumerate(files)
    }
    job = Job((), None, (), (), None, ())
    if options.grid.like is not None:
        from ...io.read.like import read_like

        grid, crs = read_like(options.grid.like)
        job = replace(job, crs=crs, grid=grid)
    failures: dict[int, Exception] = {}

    def each(function: Any, common: Any, some: Mapping[int, Any], step: Feedback) -> dict[int, Any]:
        """Return the results for `some` files in their order, and note the failures."""
        results: dict[int, Any] = {}
        calls = deque(Call(number, function, item, uses_gdal=True) for number, item in some.items())
        with closing(workers.run(common, calls, step)) as finished:
            for done, (number, result) in enumerate(finished, 1):
                (failures if isinstance(result, Exception) else results)[number] = result
                step.report(done / len(some))
        return dict(sorted(results.items()))

    found = each(_index_file, _Reading(options, job.crs or options.grid.crs), items, feedback.part(0, 0.9))
    if not found:
        return MapIndex({}, failures, job, None)
    # A file that can be read alone may not go with the others, as when it is on a site grid. So each file whose CRS
    # is not the most common one is tried together with a file that has that CRS.
    counts = Counter(file.crs for file in found.values())
    usual = max(found, key=lambda number: (found[number].crs is not None, counts[found[number].crs]))
    pairs = {
        number: [*items[usual].inputs, *items[number].inputs]
        for number in found
        if found[number].crs != found[usual].crs
    }
    each(_try_together, options, pairs, feedback.part(0.9, 0.9))
    kinds = {_kind(items[number], file): number for number, file in reversed(found.items()) if number not in failures}
    job, lines = replace(job, crs=found[usual].crs, heights=found[usual].heights), None
    if len(kinds) > 1 or supporting_inputs(options) or options.grid.base is not None:
        examples = [item for number in sorted(kinds.values()) for item in items[number].inputs]
        together = _File(examples, (), workers.folder / "lines" if is_stored else None)
        ((job, lines, is_overruled),) = workers.map(
            _read_together, options, [together], feedback.part(0.9, 0.9), uses_gdal=True
        )
        again = {}
        for number in found.keys() - failures.keys():
            file, source_crs = found[number], _source_crs(found[number], job, is_overruled, options.read.source_crs)
            if (file.crs, file.heights) != (job.crs, job.heights) or source_crs is not items[number].source_crs:
                again[number] = replace(items[number], source_crs=source_crs)
        found |= each(_index_file, _Reading(options, job.crs, job.heights), again, feedback.part(0.9, 1))
    return MapIndex({number: file for number, file in found.items() if number not in failures}, failures, job, lines)


def _kind(item: _File, file: IndexedFile) -> tuple[Any, ...]:
    """Return a key that is the same for files that are read alike, so that one can be the example for them all."""
    path = as_path(item.inputs[0])
    return file.crs, file.lacks_crs, file.heights, path and path.suffix.lower(), _is_overruled(file.notices)


def _source_crs(file: IndexedFile, together: Job, is_overruled: bool, given: Any) -> Any:
    """Return the --source-crs with which a file, read alone, gets the CRS that it would get among all the inputs.

    `together` is the job of the examples, in which the option `given` overruled a stated CRS if `is_overruled`.
    """
    if _is_overruled(file.notices) and not is_overruled:
        return None
    # Alone, a file without a CRS is taken to be in the DEM's. Among others, it is taken to be in theirs.
    is_among_others = file.lacks_crs and together.assumed_crs not in (None, together.crs)
    return together.assumed_crs if given is None and is_among_others else given


def _is_overruled(notices: Iterable[Notice]) -> bool:
    """Return whether --source-crs overruled a stated CRS. It does so only if no input that is read lacks one."""
    return any(notice.code == "source_crs" and notice.warning for notice in notices)


def _index_file(reading: _Reading, item: _File, feedback: Feedback) -> IndexedFile:
    """Read one file, a part at a time if its format allows that, and return its index."""
    parts = read_in_parts(
        item.inputs,
        item.names,
        replace(reading.options.read, source_crs=item.source_crs),
        reading.crs,
        feedback,
        reading.heights,
        reading.options.run.threads,
    )
    files = [
        _index_layers(
            Job(part.layers, part.crs, (), (), None, part.notices, heights=part.heights, assumed_crs=part.assumed_crs),
            reading.options,
            item.path and item.path.with_name(f"{item.path.name}-{number}"),
        )
        for number, part in enumerate(parts)
    ]
    return replace(
        files[0],
        extent=box_around([file.extent for file in files]),
        points=sum(file.points for file in files),
        vertices=sum(file.vertices for file in files),
        roles=frozenset().union(*(file.roles for file in files)),
        pieces=tuple(piece for file in files for piece in file.pieces),
        notices=tuple(notice for file in files for notice in file.notices),
    )


def _index_layers(job: Job, options: Options, path: Path | None) -> IndexedFile:
    """Return the index of a job's layers, and store them in files whose names start with `path`, if any."""
    layers: list[Features] = [layer for layer in job.layers if len(layer.xyz)]
    notices, pieces = list(job.notices), []
    if path is not None:
        layers, remarks = with_chained_contours(layers, options.terrain.contours)
        layers = [part for layer in layers for part in with_declared_roles(layer, options.terrain.contours)]
        pieces = [Piece.write(layer, path.with_name(f"{path.name}-{number}")) for number, layer in enumerate(layers)]
        notices += remarks
        if options.terrain.z_range and any(len(piece.sample) for piece in pieces):
            outside = range_notices(sort_features(layers, "auto")[0], options.terrain.z_range)
            notices += [replace(notice, message=f"{layers[0].name}: " + notice.message) for notice in outside]
    points = sum(len(layer.xyz) for layer in layers if layer.offsets is None)
    return IndexedFile(
        job.crs,
        job.heights,
        bounds_of(layer.xyz for layer in job.layers),
        points,
        sum(len(layer.xyz) for layer in layers) - points,
        frozenset(layer.role for layer in layers),
        tuple(pieces),
        # All the places of all the files could fill the memory, so they are kept only for the layer of warnings.
        tuple(notices if options.output.warnings else map(Notice.abridged, notices)),
        tuple(caveat for layer in job.layers for caveat in layer.caveats),
        job.crs is None or job.assumed_crs is not None,
    )


def _try_together(options: Options, inputs: Sequence[Input], feedback: Feedback) -> None:
    """Read the start of each of the `inputs` as one job, which raises an error if they do not go together."""
    load_job(inputs, with_supporting(options, ()), feedback, only_start=True)


def _read_together(options: Options, examples: _File, feedback: Feedback) -> tuple[Job, IndexedFile | None, bool]:
    """Read the `examples` with the supporting inputs.

    Return that job without its layers, the index of the supporting lines, and whether --source-crs overruled a CRS.
    """
    job = load_job(examples.inputs, options, feedback, only_start=True)
    names = input_names([*examples.inputs, *(item for item in supporting_inputs(options) if item.role in LINE_ROLES)])
    main, supporting = tuple(names[: len(examples.inputs)]), tuple(names[len(examples.inputs) :])
    layers = tuple(layer for layer in job.layers if layer.role in LINE_ROLES and layer.name.startswith(supporting))
    lines = _index_layers(replace(job, layers=layers, notices=()), options, examples.path) if layers else None
    # Only the start of each example was read here. Its notices are dropped, since `_index_file` gives them in full.
    notices = tuple(
        each for each in job.notices if each.message.startswith(supporting) or not each.message.startswith(main)
    )
    return replace(job, layers=(), notices=notices, base=None), lines, _is_overruled(job.notices)
