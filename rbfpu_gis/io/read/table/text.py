"""Tables of points, in text files and in workbooks."""

from __future__ import annotations

import gzip
import io
import math
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ....core.ingest.heights import NoHeights
from ....core.ingest.heights.source import listed
from ....core.options.inputs import InputOptions
from ....core.runtime.errors import InputError, RbfpuError
from ....core.runtime.feedback import Feedback
from ....core.runtime.messages import Message, message_of
from ....core.runtime.notices import Notice
from ...crs import stated_crs
from ...files import RASTER_ADVICE, marked_encoding, sidecar
from ..source_layer import SourceLayer, wanted_titles
from .cells import QUOTED_LINES, is_value, split
from .columns import names_a_position
from .layout import Layout
from .points import points_in_parts, read_points

if TYPE_CHECKING:
    from pyproj import CRS


#: Characters parsed at a time. Larger blocks take more memory and no longer fit in the processor's cache.
BLOCK = 1 << 18
#: A line of more characters than this is not a row of a table.
LONGEST_LINE = 1 << 20
#: Fewest rows that must have the same number of decimals before a last number with fewer is taken to be truncated.
EVEN_ROWS = 20

_ORDERS = {".pnezd": "pnezd", ".penzd": "penzd", ".enz": "enz", ".nez": "nez"}
_WKT = re.compile(
    r"\b(?:MULTI)?(?:POINT|LINESTRING|POLYGON|CIRCULARSTRING|TIN|POLYHEDRALSURFACE) ?(?:ZM?|M)? ?\(+ ?-?\d"
)
_GRID = re.compile(r"\s*(?:ncols\s+\d+\s+nrows|DSAA\s|north:\s*\S+\s+south:)", re.IGNORECASE)


class TextFile:
    """Iterates over a text file in blocks of whole lines, whatever its encoding and its line ends."""

    def __init__(self, path: Path, name: str, encoding: str | None, feedback: Feedback) -> None:
        self.path, self.name, self.encoding, self.feedback = path, name, encoding, feedback
        #: The last line, if it has no line end; known once the file has been read through.
        self.open_line = ""

    def __iter__(self) -> Iterator[str]:
        try:
            yield from self._blocks()
        except UnicodeError as error:
            raise InputError(
                Message(
                    "{name} is cut short or in another encoding ({error}). Check [[encoding]].",
                    name=self.name,
                    error=error,
                )
            ) from None
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{self.name} is cut short or damaged ({error}). Copy it again.") from None

    def _blocks(self) -> Iterator[str]:
        size = max(self.path.stat().st_size, 1)
        with self.path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            encoding = marked_encoding(stream.peek(1024)[:1024]) or self.encoding
            errors = "strict" if encoding and encoding != "utf-8-sig" else "surrogateescape"
            with io.TextIOWrapper(stream, encoding or "utf-8", errors) as reader:
                while text := reader.read(BLOCK):
                    text += reader.readline(LONGEST_LINE)
                    if '"' in text and text.count('"') % 2:  # keep a quoted cell that spans lines within one block
                        text += _rest_of_quote(reader)
                    text = self._cleaned(text)
                    self.open_line = text[text.rfind("\n") + 1 :]
                    yield text.removesuffix("\n")
                    self.feedback.report(min(file.tell() / size, 1.0) if file.seekable() else 0.0)

    def _cleaned(self, text: str) -> str:
        if "\0" in text or len(text) - text.rfind("\n") > LONGEST_LINE:
            raise InputError(
                f"{self.name} is not a text table, or is damaged: it holds binary data or an endless line."
            )
        if not text.isascii() and re.search("[\udc80-\udcff]", text):
            # Not UTF-8. Digits are the same in every code page, so a wrong guess can only garble a name.
            text = text.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
        return text.removeprefix("\ufeff").removesuffix("\x1a")  # DOS ends a file with Ctrl-Z


def _rest_of_quote(reader: io.TextIOWrapper) -> str:
    rest = ""
    for _ in range(QUOTED_LINES):
        rest += reader.readline(LONGEST_LINE)
        if rest.count('"') % 2:
            break
    return rest


def read_text(path: Path, name: str, options: InputOptions, feedback: Feedback) -> list[SourceLayer]:
    """Read a table of points, or hand a table with a column of WKT geometries to GDAL."""
    return next(text_in_parts(path, name, options, feedback, math.inf))


def text_in_parts(
    path: Path, name: str, options: InputOptions, feedback: Feedback, most: float
) -> Iterator[list[SourceLayer]]:
    """Yield what `read_text` returns, a table of points about `most` lines at a time."""
    file = TextFile(path, name, options.encoding, feedback)
    blocks = iter(file)
    first = next(blocks, "")
    if not first.strip():
        raise NoHeights(f"{name} is empty.")
    if _GRID.match(first):
        raise InputError(f"{name} is a raster grid, not a table of points. {RASTER_ADVICE}")
    if path.suffix.lower() in (".csv", ".tsv") and _WKT.search(first, 0, 10_000):
        from ..vector import read_vector

        if layers := read_vector(path, name, options, feedback):
            yield layers
            return
    suffix = path.suffix.lower()
    # A scanner's PTS starts with its count, and has intensity and colour after x, y and z.
    count = re.match(r"\s*(\d{1,18})[ \t]*\n", first) if suffix == ".pts" else None
    rows = 0
    order = "xyz" if count else _ORDERS.get(suffix)
    for layer, layout, is_last in points_in_parts(name, chain([first], blocks), options, None, order, most):
        rows += len(layer.raw.xyz)
        if is_last and count and options.where is None and rows < int(count[1]):
            raise InputError(f"{name} is cut short: it announces {count[1]} points and has {rows}.")
        if is_last and _is_cut_off(file.open_line, layout):
            raise InputError(
                f"{name} seems cut short: it ends in the middle of a row, {file.open_line[-80:]!r}. "
                "Copy it again, or, if it is whole, end its last line."
            )
        yield [replace(layer, crs=crs_beside(path, name, options))]


def estimate_rows(path: Path) -> int:
    """Return about how many lines a text file has, which may be compressed, judging by its start."""
    with path.open("rb") as file:
        start = file.read(BLOCK)
    used = len(start)
    if start.startswith(b"\x1f\x8b"):
        with suppress(zlib.error):
            start = zlib.decompressobj(wbits=31).decompress(start[: (used := min(used, BLOCK // 8))])
    return round(max(start.count(b"\n"), start.count(b"\r")) * path.stat().st_size / max(used, 1))


def crs_beside(path: Path, name: str, options: InputOptions) -> CRS | None:
    """The CRS in a .prj file beside a table, unless that belongs to a shapefile."""
    prj = sidecar(path, ".prj")
    if prj is None or sidecar(path, ".shp"):
        return None
    return stated_crs(
        prj.read_text(encoding="utf-8-sig", errors="replace").strip(), f"The .prj of {name}", options.source_crs is None
    )


def _is_cut_off(line: str, layout: Layout) -> bool:
    """Whether a last line without a line end has fewer cells, or fewer decimals, than all other rows."""
    row, others = split(line, layout.separator), layout.rows[:-1]
    if not row or not is_value(row[0]) or not others:
        return False
    if len(row) < min(len(layout.numeric), *map(len, others)):
        return layout.numeric[0] and (len(row) < 3 or layout.numeric[len(row)])
    at = len(row) - 1
    decimals = {_decimals(other[at]) for other in others if at < len(other)}
    is_even = len(others) >= EVEN_ROWS and len(decimals) == 1 and at < len(layout.numeric) and layout.numeric[at]
    return (
        is_even and is_value(row[at]) and _decimals(row[at]) < decimals.pop() and not re.fullmatch(r"-9{3,}", row[at])
    )


def _decimals(cell: str) -> int:
    match = re.search(r"[.,](\d*)$", cell)
    return len(match[1]) if match else 0


# Workbooks. A sheet is converted to tab-separated lines, and then read like any other table.

#: Rows converted at a time. Cancellation is checked between blocks.
BLOCK_ROWS = 10_000
#: The exceptions that openpyxl raises on a damaged file. XML parsers raise subclasses of SyntaxError.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, IndexError, SyntaxError, TypeError, ValueError)


def read_workbook(path: Path, name: str, options: InputOptions, feedback: Feedback) -> list[SourceLayer]:
    """Read the sheets that --layer names, or else every visible sheet that holds points."""
    import openpyxl

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and other things that are not read
            workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
            layers = _read_sheets(workbook.worksheets, name, options, feedback)
    except RbfpuError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{name} is cut short, damaged or has a password ({error}). Save it again as .xlsx.") from None
    crs = crs_beside(path, name, options)
    return [replace(layer, crs=crs) for layer in layers]


def _read_sheets(sheets: list[Any], name: str, options: InputOptions, feedback: Feedback) -> list[SourceLayer]:
    titles = wanted_titles([sheet.title for sheet in sheets], options.layer, name)
    chosen = [sheet for sheet in sheets if sheet.title in titles and (options.layer or sheet.sheet_state == "visible")]
    named: list[SourceLayer] = []
    unnamed: list[SourceLayer] = []
    errors = {}
    for sheet in chosen:
        sheet.reset_dimensions()  # some programs write a wrong size, at which openpyxl would stop
        label = name if len(chosen) == 1 else f"{name} ({sheet.title})"
        try:
            layer, layout = read_points(label, _blocks(sheet.iter_rows(values_only=True), feedback), options, "\t")
        except NoHeights as error:
            if options.layer:
                raise
            errors[sheet.title] = error
        except InputError as error:
            raise type(error)(
                message_of(error) + (Message(" [[layer]] picks a sheet.") if len(chosen) > 1 else "")
            ) from None
        else:
            is_sure = options.layer or names_a_position(list(layout.header))
            (named if is_sure else unnamed).append(replace(layer, titles=(sheet.title,)))
    layers = named or unnamed
    if not layers:
        raise next(
            iter(errors.values()),
            NoHeights(Message("{name} has no visible sheet. Name one with [[layer]].", name=name)),
        )
    unread = [sheet.title for sheet in sheets if not any(sheet.title in layer.titles for layer in layers)]
    if unread and not options.layer:
        message = Message(
            "{name}: the sheets {unread} are not used. Give [[layer]] to choose.", name=name, unread=listed(unread)
        )
        notice = Notice("layers", message, warning=bool(named and unnamed))
        layers[0] = replace(layers[0], notices=(*layers[0].notices, notice))
    return layers


def _blocks(rows: Iterable[tuple[Any, ...]], feedback: Feedback) -> Iterator[str]:
    rows = iter(rows)
    while block := list(islice(rows, BLOCK_ROWS)):
        feedback.check()
        yield "\n".join("\t".join(map(_as_text, row)) for row in block)


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.17e}"  # exact, and never mistaken for thousands as 1.234 might be
    return "" if value is None else " ".join(str(value).replace('"', "''").split())
