"""A batch of sheets of one map, whose DEMs are all cut from one surface.

The map is made block by block if it can be (`in_blocks`). Otherwise all of it is held in memory (`in_memory`).
"""

from __future__ import annotations

from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ...core.options import Options
from ...core.runtime.errors import RbfpuError
from ...core.runtime.feedback import Feedback
from ...core.runtime.messages import Message
from ...core.runtime.notices import Notice
from ...io.write.staging import staged
from ...io.write.vrt import write_vrt
from ..blocks.size import bytes_for, is_large, needs_whole_map, require_memory_for_data, whole_map_option
from ..cluster import Cluster
from ..draw import LAYER_FLAGS
from ..messages import Listener
from ..settings import SOFTWARE
from ..sources import everything_read
from ..workers import Call, Workers
from .map_sheets import MapSheets, without_layers
from .outcome import SKIPPED, Outcome, failure
from .record import RECORD_FORMAT, ExistingOutputs, outcome_of, record_in, sheet_digest
from .sheets import ENDINGS, MOSAIC, Sheet

#: Where the progress stands after hashing the files, and after reading them.
HASHED, READ = 0.01, 0.1
#: Sheets adjoin if the gap between them is under this fraction of the largest one's size.
_ADJOINING = 0.25
#: The mosaics' tag by which a later run knows that nothing has changed, and so need not read the sheets.
STATE_TAG = "RBFPU_MOSAIC"


@dataclass(frozen=True)
class Mosaic:
    """The sheets of a seamless batch, and the outputs that they share.

    `scratch` is a folder among the outputs for temporary files, which exists while the batch runs.
    """

    sheets: Sequence[Sheet]
    folder: Path
    options: Options
    existing: ExistingOutputs
    cluster: Cluster | None
    scratch: Path
    #: The hash of each input that could be read, once `run` has found it.
    _digests: dict[Path, str] = field(default_factory=dict, init=False)

    @property
    def vrts(self) -> dict[str, Path]:
        """The path of the mosaic of each kind of raster, by the flag that asks for it."""
        flags = self.sheets[0].outputs.keys() - LAYER_FLAGS
        return {flag: (self.folder / f"{MOSAIC}{ENDINGS[flag]}").with_suffix(".vrt") for flag in sorted(flags)}

    @property
    def layers(self) -> dict[str, Path]:
        """The paths of the vector layers and the report, which are written once for the whole map, by flag."""
        flags = self.sheets[0].outputs.keys() & LAYER_FLAGS
        return {flag: self.folder / f"{MOSAIC}{ENDINGS[flag]}" for flag in sorted(flags)}

    def run(self, feedback: Feedback, listener: Listener) -> Generator[Outcome, None, None]:
        """Yield every sheet's outcome, in no fixed order."""
        from ..blocks.index import index_map

        self.existing.require_replaceable([*self.vrts.values(), *self.layers.values()])
        # Sorted, the sheets give one CRS and one surface in whatever order they were named.
        sheets = sorted(
            (replace(sheet, outputs=sheet.outputs | self.layers) for sheet in self.sheets),
            key=lambda sheet: sheet.source,
        )
        files = everything_read([item for sheet in sheets for item in sheet.inputs], self.options)
        workers = Workers.of(self.cluster, self.scratch, files, self.options, feedback)
        if self.cluster is not None and workers.cluster is None:
            message = "The workers do not all see the inputs and the output folder, so the data is sent to them."
            listener([Notice("unshared_storage", message, warning=False)])
        calls = deque(
            Call(sheet.source, _digest, replace(sheet, source=sheet.source.absolute()) if workers.cluster else sheet)
            for sheet in sheets
        )
        with closing(workers.run(None, calls, feedback)) as results:
            for source, result in results:
                if isinstance(result, Exception):
                    yield failure(source, result, feedback)
                else:
                    self._digests[source] = result
                feedback.report(HASHED * len(self._digests) / len(sheets))
        sheets = [sheet for sheet in sheets if sheet.source in self._digests]
        if self._is_unchanged():
            yield from (outcome_of(sheet, SKIPPED) for sheet in sheets)
            return
        option = whole_map_option(self.options)
        is_stored = option is None and workers.cluster is self.cluster
        try:
            index = index_map(
                [sheet.inputs for sheet in sheets], self.options, workers, is_stored, feedback.part(HASHED, READ)
            )
        except RbfpuError as error:
            yield from (failure(sheet.source, error, feedback) for sheet in sheets)
            return
        yield from (failure(sheets[number].source, error, feedback) for number, error in index.failures.items())
        if index.files:
            found = MapSheets(
                [sheets[number] for number in index.files],
                [self._digests[sheets[number].source] for number in index.files],
                index,
                self.folder,
                self.layers,
                self.options,
                self.existing,
            )
            yield from self._make(found, workers, option, feedback.part(READ, 1), listener)

    def write_vrts(self, outcomes: Sequence[Outcome]) -> Path | None:
        """Write the mosaics of the sheets that have a DEM, and return that of the heights."""
        whole = [sheet for sheet, outcome in zip(self.sheets, outcomes, strict=True) if outcome.output]
        if not whole:
            return None
        tags = {"TIFFTAG_SOFTWARE": SOFTWARE} | ({STATE_TAG: self._state()} if len(whole) == len(self.sheets) else {})
        with staged({f"mosaic of {flag}": path for flag, path in self.vrts.items()}, overwrite=True) as paths:
            for flag in self.vrts:
                write_vrt(paths[f"mosaic of {flag}"], [sheet.outputs[flag] for sheet in whole], tags)
        return self.vrts["--output"]

    def _state(self) -> str:
        """Return a hash of the settings, the inputs, the records in their DEMs, and the layers that are asked for."""
        sheets = sorted(self.sheets, key=lambda sheet: sheet.source)
        records = [(self._digests.get(sheet.source), record_in(sheet.dem)) for sheet in sheets]
        return self.existing.fingerprint([*records, sorted(self.layers)], seamless=True)

    def _is_unchanged(self) -> bool:
        """Return whether all the outputs are there, and nothing has changed since a run in which no sheet failed."""
        try:
            mosaic = self.vrts["--output"].read_text("utf-8", "replace")
        except OSError:
            return False
        return (
            f'"{STATE_TAG}">{self._state()}<' in mosaic
            and all(path.is_file() for path in self.layers.values())
            and all(self.existing.is_current(without_layers(sheet), RECORD_FORMAT, "format") for sheet in self.sheets)
        )

    def _make(
        self, found: MapSheets, workers: Workers, option: str | None, feedback: Feedback, listener: Listener
    ) -> Iterator[Outcome]:
        """Yield the outcomes of the sheets that could be read. `option` is one that needs the whole map, if any."""
        from .in_blocks import make_in_blocks
        from .in_memory import make_in_memory

        role = found.index.whole_map_role
        obstacle = option or (role and f"the layer with the role {role}")
        if not obstacle and workers.cluster is not self.cluster:
            obstacle = Message("a [[scheduler]] whose workers share no storage")
        if not obstacle and not _is_small_map_of_lines(found):
            return make_in_blocks(found, workers, feedback, listener)
        try:
            require_memory_for_data(*found.index.size, needs_whole_map(obstacle or ""))
        except RbfpuError as error:
            return iter([failure(sheet.source, error, feedback) for sheet in found.sheets])
        return make_in_memory(found, self.cluster, feedback, listener)


def _is_small_map_of_lines(found: MapSheets) -> bool:
    """Return whether the map is mostly lines, fits in memory, and has only sheets that all adjoin each other.

    Blocks would then save nothing, since a change to any sheet can change the DEMs of all the others.
    """
    from ...core.blocks.store import CONTOUR_ROLES

    (points, vertices), boxes = found.index.size, np.array(found.extents)
    gap = (boxes[:, :2].max(axis=0) - boxes[:, 2:].min(axis=0)).max()
    has_lines = vertices >= points or any(file.roles.intersection(CONTOUR_ROLES) for file in found.index.files.values())
    return (
        has_lines
        and gap <= _ADJOINING * (boxes[:, 2:] - boxes[:, :2]).max()
        and not is_large(bytes_for(points, vertices))
    )


def _digest(common: None, sheet: Sheet, feedback: Feedback) -> str:
    return sheet_digest(sheet)
