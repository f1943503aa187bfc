"""What became of each input of a batch, and the table of that."""

from __future__ import annotations

import codecs
import csv
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from pathlib import Path, PureWindowsPath

from ...core.runtime.errors import Cancelled, RbfpuError, RunError
from ...core.runtime.feedback import Feedback
from ..keywords import log

TABLE_NAME = "batch.csv"
DONE, SKIPPED, FAILED = "done", "skipped", "failed"
#: A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")


@dataclass(frozen=True)
class Outcome:
    """One input's row in the table of a batch.

    Attributes
    ----------
    input : pathlib.Path
    status : {"done", "skipped", "failed"}
        "skipped" means that the DEM was up to date.
    output : pathlib.Path or None
        The DEM; None after a failure, as are the five figures.
    width, height : int
        In cells.
    resolution, z_min, z_max : float
    warnings : tuple of str
        Those of the run that made the DEM.
    error : str
        Why the input failed.
    """

    input: Path
    status: str
    output: Path | None = None
    width: int | None = None
    height: int | None = None
    resolution: float | None = None
    z_min: float | None = None
    z_max: float | None = None
    warnings: tuple[str, ...] = ()
    error: str = ""


@dataclass(frozen=True)
class BatchResult:
    """What `batch` returns. Iterating over it gives the outcomes.

    Attributes
    ----------
    outcomes : tuple of Outcome
        In the order of the inputs.
    table : pathlib.Path
        The same, as CSV.
    mosaic : pathlib.Path or None
        The VRT of a seamless batch.
    """

    outcomes: tuple[Outcome, ...]
    table: Path
    mosaic: Path | None = None

    @property
    def failed(self) -> tuple[Outcome, ...]:
        """The outcomes of the inputs that have no DEM."""
        return tuple(outcome for outcome in self.outcomes if outcome.status == FAILED)

    def __iter__(self) -> Iterator[Outcome]:
        return iter(self.outcomes)

    def __len__(self) -> int:
        return len(self.outcomes)


def failure(source: Path, error: Exception, feedback: Feedback) -> Outcome:
    """The row for an input that raised `error`. Only a wish to stop, or a `RunError`, ends the whole batch."""
    if isinstance(error, (Cancelled, RunError)):
        raise error
    feedback.check()
    if isinstance(error, RbfpuError):
        return Outcome(source, FAILED, error=str(error))
    log.debug("%s failed.", source, exc_info=error)
    return Outcome(source, FAILED, error=f"{type(error).__name__}: {error}")


def write_table(path: Path, outcomes: Sequence[Outcome]) -> None:
    names = [item.name for item in fields(Outcome)]
    rows = [[_cell(getattr(outcome, name)) for name in names] for outcome in outcomes]
    # Excel reads UTF-8 only after a byte-order mark, which other programs are spared where it is not needed.
    encoding = "ascii" if all(str(cell).isascii() for row in rows for cell in row) else "utf-8-sig"
    with path.open("w", encoding=encoding, errors="replace", newline="") as file:
        csv.writer(file).writerow(names)
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)


def listed_outputs(path: Path) -> set[str] | None:
    """The names of the DEMs in an earlier table; None if `path` is no such table.

    A spreadsheet may have saved it again, with another separator or encoding and with its columns moved.
    """
    try:
        data = path.read_bytes()
        encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        try:
            text = data.decode(encoding)
        except UnicodeError:
            text = data.decode("cp1252", "replace")
        lines = [line for line in text.splitlines() if not line.startswith("sep=")]
        for separator in ",;\t|":
            rows = csv.DictReader(lines, delimiter=separator)
            if {"input", "status", "output"} <= set(rows.fieldnames or ()):
                return {PureWindowsPath((row["output"] or "").removeprefix("'")).name for row in rows}
    except (OSError, csv.Error):
        pass
    return None


def _cell(value: object) -> object:
    if isinstance(value, (int, float)):
        return value
    text = "" if value is None else " | ".join(value) if isinstance(value, tuple) else str(value)
    text = text.replace("\r", " ").replace("\n", " ")
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
