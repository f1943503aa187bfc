"""The record by which a batch knows which DEMs it made, and from what.

Each DEM carries its record in a tag, so the two appear in one atomic step.
"""

from __future__ import annotations

import hashlib
import json
import os
import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from ... import __version__
from ...core.options import OUTPUTS, flag_of
from ...core.options.inputs import Input, input_record, is_plain
from ...core.options.roles import SUPPORTING_ROLES
from ...core.refinement.network import trained_network
from ...core.runtime.errors import InputError, OutputError
from ...core.runtime.notices import Notice
from ...core.runtime.staging import GEOPACKAGE, remove_leftovers
from ...io.crs import installed_grids
from ...io.files import as_path, kind_of, require_file, sidecar, source_files
from ...io.write.geotiff import open_raster, tags_if_whole
from ...pipeline.job import Job, plain
from ..host import files_of_raster
from .outcome import DONE, FAILED, TABLE_NAME, Outcome, listed_outputs
from .sheets import Sheet, mosaic_path, parts_of, real

TAG = "RBFPU_BATCH"
#: The version of the record's layout. A DEM with another is made again.
RECORD_FORMAT = 1
#: Bytes of a file that are held at a time.
BLOCK = 2**20


class Stamps:
    """The sizes and dates of the files of some `sources`, which show a change between hashing and reading."""

    def __init__(self, sources: Iterable[Path]) -> None:
        self._stamps = {source.absolute(): _stamp(source) for source in sources}

    def checked(self, digest: str, source: Path | None = None) -> str:
        """Return the `digest` of one `source`, or of them all, if it still holds.

        Otherwise it is not known which version was read, and the result is a value that no later run can match.
        """
        sources = self._stamps if source is None else [source.absolute()]
        return digest if all(_stamp(each) == self._stamps[each] for each in sources) else secrets.token_hex()


def _stamp(source: Path) -> list[tuple[int, ...]] | None:
    with suppress(OSError, ValueError):
        files = (file.stat() for file in _files_read(source) if file.is_file())
        return [(file.st_size, file.st_mtime_ns, file.st_ino) for file in files]
    return None


class ExistingOutputs:
    """Says which outputs in a folder are up to date, and which may be replaced."""

    def __init__(self, folder: Path, sources: Sequence[Path], job: Job) -> None:
        self._overwrite = job.options.output.overwrite
        shared = list(filter(None, map(as_path, (*job.supporting, *files_of_raster(job.options.grid.base)))))
        self._inputs = {real(part) for source in (*sources, *shared) for part in parts_of(source)}
        self._listed = listed_outputs(folder / TABLE_NAME) or set()
        self._shared_stamps = Stamps(shared)
        self._settings = _settings_digest(job)

    def fingerprint(self, digests: Iterable[Any], *, seamless: bool = False) -> str:
        """A hash that changes with the contents of the inputs, the settings, PROJ's grids, or the program's version."""
        return _hash([__version__, self._settings, seamless, list(digests)])

    def check_shared_inputs(self) -> None:
        """Once the inputs that all the sheets share have been read, see that they are still those that were hashed."""
        self._settings = self._shared_stamps.checked(self._settings)

    def record_of(self, sheet: Sheet) -> dict[str, Any]:
        """The record in the sheet's DEM; an empty one if there is none to build on, as with --overwrite."""
        record = {} if self._overwrite else record_in(sheet.dem)
        return record if record.get("format") == RECORD_FORMAT else {}

    def is_current(self, sheet: Sheet, outputs: Mapping[str, Path], value: object, entry: str = "fingerprint") -> bool:
        """Whether these `outputs` of a sheet are all whole, and its record has this `value` as an `entry`.

        If so, any leftovers of killed runs are removed.
        """
        record = self.record_of(sheet)
        is_current = record.get(entry) == value and all(
            flag_of(key) in record["outputs"] and _is_whole(path) for key, path in outputs.items()
        )
        if is_current:
            for path in outputs.values():
                remove_leftovers(path)
        return is_current

    def is_input(self, path: Path) -> bool:
        return real(path) in self._inputs

    def require_replaceable(self, paths: Iterable[Path], source: Path | None = None) -> None:
        """Refuse to replace an input and, without --overwrite, whatever a batch did not make from `source`."""
        for path in paths:
            if self.is_input(path):
                raise OutputError(f"The output {path} is also an input. Choose another --output-dir.")
            if self._overwrite or not path.exists():
                continue
            if record := record_in(path):
                if source is not None and record.get("source") != _relative(source, path):
                    raise OutputError(
                        f"{path} was made from another input, {record.get('source')}. Give --overwrite to replace "
                        "it, or another --output-dir."
                    )
            elif not (is_batch_file(path) or (path.name in self._listed and not _is_whole(path))):
                raise OutputError(f"{path} exists, and no batch made it. Give --overwrite, or another --output-dir.")


def sheet_digest(sheet: Sheet) -> str:
    """A hash of a sheet's name and file, and of any roles and settings with which it is read."""
    stated = [_input_digest(item) for item in sheet.inputs if not is_plain(item)]
    return _hash([sheet.dem.name, digest_of(sheet.source), stated])


def digest_of(source: Path) -> str:
    """A hash of an input's contents, which a copy or a new date does not change."""
    try:
        return _contents_digest(_files_read(require_file(source)))
    except OSError as error:
        raise InputError(f"{source} cannot be read: {error.strerror or error}.") from None


def _contents_digest(files: Iterable[Path]) -> str:
    hasher = hashlib.sha256()
    for file in files:
        if file.is_file():
            hasher.update(os.fsencode(f"{file.name} {file.stat().st_size} "))
            with file.open("rb") as stream:
                while block := stream.read(BLOCK):
                    hasher.update(block)
    return hasher.hexdigest()


def _files_read(source: Path) -> list[Path]:
    """The files of an input, and the others beside it that change what is read from it."""
    # Edits to a GeoPackage that is still open, as in QGIS, are in SQLite's write-ahead log.
    log = Path(f"{real(source)}-wal")
    others = [log] if log.is_file() and log.stat().st_size else []
    if kind_of(source) in ("text", "sheet"):  # A .prj belongs to a shapefile of the same name, if there is one.
        others += filter(None, [sidecar(source, ".csvt"), sidecar(source, ".prj") and sidecar(source, ".shp")])
    if source.suffix == ".000":  # the updates to an S-57 chart
        others += takewhile(Path.is_file, (source.with_suffix(f".{number:03}") for number in count(1)))
    return list(dict.fromkeys([*source_files(source), *others]))


def record_tag(sheet: Sheet, fingerprint: str, notices: Iterable[Notice], **more: Any) -> dict[str, str]:
    """The GeoTIFF tag that holds the sheet's record, with any `more` entries."""
    record = {
        "format": RECORD_FORMAT,
        "source": _relative(sheet.source, sheet.dem),
        "fingerprint": fingerprint,
        "outputs": sorted(map(flag_of, sheet.outputs)),
        "warnings": [str(notice) for notice in notices if notice.warning],
    }
    return {TAG: json.dumps(record | more)}


def outcome_of(sheet: Sheet, status: str) -> Outcome:
    """The row of a sheet whose DEM is there, read from the DEM itself."""
    with open_raster(sheet.dem) as raster:
        low, high = (float(raster.tags(1)[f"STATISTICS_{end}"]) for end in ("MINIMUM", "MAXIMUM"))
        warnings = tuple(json.loads(raster.tags()[TAG])["warnings"])
        return Outcome(sheet.source, status, sheet.dem, raster.width, raster.height, raster.res[0], low, high, warnings)


def is_batch_file(path: Path) -> bool:
    """Whether `path` is, by its name and its contents, a table, layer, report or mosaic of this program's."""
    with suppress(OSError):
        if path.name == TABLE_NAME:
            return listed_outputs(path) is not None
        if path.name.endswith((OUTPUTS["report"].ending, ".vrt")):
            return b"rbfpu" in path.read_bytes()
        for layer, output in OUTPUTS.items():
            if path.name.endswith(output.ending) and path.suffix in GEOPACKAGE.suffixes:
                with path.open("rb") as file:  # SQLite keeps the tables' definitions near the start
                    return f'CREATE TABLE "{layer}"'.encode() in file.read(BLOCK)
    return False


def record_in(path: Path) -> dict[str, Any]:
    """The record in a raster that a batch made; an empty one for any other file."""
    with suppress(KeyError, ValueError):
        return dict(json.loads((tags_if_whole(path) or {})[TAG]))
    return {}


def _is_whole(path: Path) -> bool:
    return tags_if_whole(path) is not None if path.suffix == ".tif" else path.is_file()


def _relative(source: Path, output: Path) -> str:
    """The input as seen from the output, which stays the same when a project moves as a whole."""
    try:
        return Path(os.path.relpath(real(source), real(output.parent))).as_posix()
    except ValueError:  # they are on two drives
        return real(source)


def _settings_digest(job: Job) -> str:
    """A hash of the options, and of the contents of the files that they name."""
    settings, options, grid = job.settings(), job.options, job.options.grid
    if grid.like is not None:
        cells, crs = job.host.asked_grid(options)
        settings["like"] = [repr(cells), crs and crs.proj.to_wkt()]
    if grid.base is not None:
        # One that cannot be read is one error, and not a failure of every input.
        with job.host.open_dem(grid.base, "base", options):
            settings["base"] = _contents_digest(files_of_raster(grid.base))
    settings |= {name: float(getattr(options.output, name) or 0) for name in ("z_factor", "interval")}
    settings |= {role: [] for role in SUPPORTING_ROLES}
    for item in job.supporting:
        contents = digest_of(path) if (path := as_path(item)) else _geometry_digest(item.source)
        settings[item.role].append([contents, _input_digest(item)])
    settings |= {"crs": _crs_digest(grid.crs), "source_crs": _crs_digest(options.read.source_crs)}
    if options.terrain.refine == "yes":
        settings["refine"] = trained_network().name
    return _hash([settings, installed_grids()])


def _input_digest(item: Input) -> str:
    """A hash of an input's role and settings."""
    return _hash(plain(input_record(item, "")) | {"source_crs": _crs_digest(item.settings.get("source_crs"))})


def _crs_digest(crs: Any) -> Any:
    """A hash of the file that gives a CRS, or else the CRS as it was given."""
    if (path := as_path(crs)) and os.path.isfile(path):  # noqa: PTH113 - never raises, for a long WKT
        return hashlib.sha256(path.read_bytes()).hexdigest()
    return plain(crs)


def _geometry_digest(source: Any) -> str:
    if hasattr(source, "to_wkb"):  # a GeoDataFrame or a GeoSeries
        return _hash([str(source.crs), source.to_wkb(hex=True).to_csv()])
    shapes = source if isinstance(source, Iterable) else [source]
    return _hash([getattr(shape, "wkb_hex", None) for shape in shapes])


def _hash(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


# Removing the companions of a DEM, such as its hillshade, that an earlier run made and this run did not make again.


class Companions:
    """The outputs in a folder that this run is not asked for. Make it before any DEM is replaced.

    `in_use` holds the outputs that the run writes besides those of its `sheets`.
    """

    def __init__(self, sheets: Sequence[Sheet], folder: Path, in_use: Sequence[Path], existing: ExistingOutputs):
        self._existing = existing
        wanted = {*in_use, *(path for sheet in sheets for path in sheet.outputs.values())}
        shared = {mosaic_path(folder, key): key for key in OUTPUTS}
        self._unasked = {}
        for sheet in sheets:
            own = {folder / f"{sheet.dem.stem}{output.ending}": key for key, output in OUTPUTS.items()}
            found = {path: key for path, key in (own | shared).items() if path not in wanted and path.is_file()}
            if found:
                self._unasked[sheet.source] = sheet, record_in(sheet.dem), found

    def remove_outdated(self, outcome: Outcome) -> list[Notice]:
        """Remove those that belong to an earlier version of this outcome's DEM, and return notices of that."""
        notices = []
        for path in self._outdated(outcome):
            try:
                path.unlink()
                notices.append(Notice("outdated", f"{path} was outdated, and is removed.", warning=False))
            except OSError as error:
                message = f"{path} is outdated, but cannot be removed: {error.strerror}. Delete it."
                notices.append(Notice("outdated", message))
        return notices

    def _outdated(self, outcome: Outcome) -> Iterator[Path]:
        if outcome.status == FAILED or outcome.input not in self._unasked:
            return
        sheet, old, found = self._unasked[outcome.input]
        new = record_in(sheet.dem)
        is_remade = outcome.status == DONE and bool(old) and old.get("fingerprint") != new["fingerprint"]
        for path, key in found.items():
            if self._existing.is_input(path):
                continue
            if path.suffix == ".tif":
                own = record_in(path)
                is_ours = bool(own) and own.get("source") in (old.get("source"), new["source"])
                if is_ours and own.get("fingerprint") != new["fingerprint"]:
                    yield path
            elif is_remade and is_batch_file(path):
                # Layers, reports and mosaics carry no record, but are told from other files by their contents.
                is_shared = not path.name.startswith(f"{sheet.dem.stem}_")
                if path.suffix == ".vrt":
                    is_ours = f">{sheet.dem.stem}{OUTPUTS[key].ending}<" in path.read_text("utf-8", "replace")
                else:
                    # A map that is made block by block may have gained a layer without remaking this sheet.
                    is_ours = not is_shared or flag_of(key) in old.get("outputs", ()) or "map" in old
                if is_ours:
                    yield path
