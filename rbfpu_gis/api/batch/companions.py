"""Removing the companions of a DEM, such as its hillshade, that an earlier run made and this run did not make again."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

from ...core.options import OUTPUTS, flag_of
from ...core.runtime.notices import Notice
from .outcome import DONE, FAILED, Outcome
from .record import ExistingOutputs, is_batch_file, record_in
from .sheets import Sheet, mosaic_path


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
