"""Which files a batch takes, and what their outputs are called."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, count, takewhile
from pathlib import Path

from ...core.options import OUTPUTS
from ...core.options.inputs import Input, is_plain
from ...core.runtime.errors import InputError, OptionError
from ...io.files import as_path, is_readable, source_files
from ...io.patterns import matches_of
from ...pipeline.job import Job
from ...pipeline.workers import Workers

#: The name of the outputs that the sheets of a seamless batch share.
MOSAIC = "mosaic"


@dataclass(frozen=True)
class Sheet:
    """One input of a batch, and its outputs by key.

    `inputs` holds each way in which the file `source` is read, since one file may be given with several roles.
    """

    source: Path
    outputs: dict[str, Path]
    inputs: tuple[Input, ...]

    @property
    def dem(self) -> Path:
        return self.outputs["output"]

    @property
    def rasters(self) -> dict[str, Path]:
        """Its outputs that are rasters. In a seamless batch the others are shared by all the sheets."""
        return {key: path for key, path in self.outputs.items() if OUTPUTS[key].is_raster}

    def for_workers(self, job: Job, workers: Workers) -> Sheet:
        """Return the sheet of a `job` with paths that hold wherever the `workers` run."""
        if not workers.is_remote:
            return self
        outputs = {key: path.absolute() for key, path in self.outputs.items()}
        return Sheet(self.source.absolute(), outputs, workers.portable(replace(job, inputs=self.inputs)).inputs)


def find_sources(inputs: Sequence[Input], is_excluded: Callable[[Path], bool]) -> dict[Path, list[Input]]:
    """The files that folders, patterns and names stand for, each once, with the ways in which each is to be read.

    A file that is given with a role or settings is not also read without them. A name that is not there stays, to fail.
    """
    paths = [path for item in inputs if (path := as_path(item))]
    if len(paths) < len(inputs):
        raise OptionError("A batch takes files, folders and patterns. For data in memory, call make_dem for each.")
    found: dict[str, Path] = {}
    stated: dict[str, list[Input]] = defaultdict(list)
    for item, path in zip(inputs, paths, strict=True):
        for file in _expand(path):
            first = found.setdefault(real(file), file)
            if not is_plain(item) and (file == path or not is_excluded(file)):
                stated[real(file)].append(Input(first, role=item.role, **item.settings))
    # A shell expands folder/* to a shapefile's sidecars too.
    sidecars = {real(part) for file in found.values() if not _is_folder(file) for part in parts_of(file)[1:]}
    sources = {
        file: stated.get(key) or [Input(file)]
        for key, file in found.items()
        if key not in sidecars and (key in stated or not is_excluded(file))
    }
    if not any(os.path.lexists(source) and not _is_folder(source) for source in sources):
        raise InputError(
            f"No contour or point file was found in {', '.join(map(str, paths)) or 'an empty list'}. Check the "
            'name. To search the folders within a folder, give a pattern such as "maps/**/*.shp".'
        )
    return sources


def name_sheets(
    sources: Mapping[Path, Sequence[Input]], folder: Path, keys: Collection[str], seamless: bool
) -> list[Sheet]:
    """Name each input's outputs after it, adding its folders or its type where names would clash."""
    same_named = defaultdict(list)
    for source in sources:
        same_named[_stem(source).casefold()].append(source)
    preferred = {
        source: name for group in same_named.values() for source, name in zip(group, _tell_apart(group), strict=True)
    }
    taken = set(_file_names(MOSAIC) if seamless else ())
    sheets = {}
    for source in sorted(sources, key=real):  # so that the order of the inputs does not change the names
        candidates = chain([preferred[source]], (f"{preferred[source]}_{number}" for number in count(2)))
        name = next(name for name in candidates if taken.isdisjoint(_file_names(name)))
        taken.update(_file_names(name))
        outputs = {key: folder / f"{name}{OUTPUTS[key].ending}" for key in keys}
        sheets[source] = Sheet(source, outputs, tuple(sources[source]))
    return [sheets[source] for source in sources]


def mosaic_path(folder: Path, key: str) -> Path:
    """Return the path of the output with this `key` that the sheets of a seamless batch share."""
    path = folder / f"{MOSAIC}{OUTPUTS[key].ending}"
    return path.with_suffix(".vrt") if OUTPUTS[key].is_raster else path


def real(path: Path) -> str:
    return os.path.normcase(os.path.realpath(path))


def _expand(path: Path) -> list[Path]:
    try:
        if _is_folder(path):
            matches = list(path.iterdir())
        elif os.path.lexists(path):
            return [path]
        else:
            matches = matches_of(path)
    except OSError:
        return [path]
    return sorted(match for match in matches if is_readable(match) and not _is_folder(match)) or [path]


def _is_folder(path: Path) -> bool:
    return os.path.isdir(path) and path.suffix.lower() != ".gdb"  # noqa: PTH112 - never raises


def parts_of(source: Path) -> list[Path]:
    """The files of an input, without an error for one that cannot be read: that comes when it is its turn."""
    try:
        return source_files(source)
    except (OSError, ValueError):
        return [source]


def _stem(source: Path) -> str:
    return Path(source.stem).stem if source.suffix.lower() == ".gz" else source.stem


def _tell_apart(same_named: Sequence[Path]) -> Iterator[str]:
    """north/a.shp and south/a.shp become north_a and south_a; a.shp and a.csv become a_shp and a_csv."""
    folders = [Path(os.path.abspath(source)).parent.parts[1:] for source in same_named]  # noqa: PTH100 - keeps links' names
    shared = len(list(takewhile(lambda names: len(set(names)) == 1, zip(*folders, strict=False))))
    for source, folder in zip(same_named, folders, strict=True):
        kind = [source.suffix.lstrip(".")] if folders.count(folder) > 1 else []
        name = "_".join([*folder[shared:], _stem(source), *kind])
        yield re.sub("[\ud800-\udfff]", "_", name)  # bytes of a legacy code page, under which GDAL cannot write


def _file_names(name: str) -> list[str]:
    """As a file system that ignores case sees them."""
    return [f"{name}{output.ending}".casefold() for output in OUTPUTS.values()]
