"""Parsing the lines of a table into numbers: in bulk where the lines are clean, and cell by cell elsewhere."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import closing

import numpy as np

from ....core.ingest.heights.numerals import is_decimal_mark, is_number, number_styles, parse_numbers
from ....core.options.inputs import InputOptions
from ....core.runtime.errors import InputError
from ....core.runtime.parallel import ordered_map
from ..where import matching
from .cells import SPACES, angle, is_value, join_quoted, split
from .columns import Columns
from .layout import Layout
from .sections import OtherLines

#: Lines given to NumPy at a time, in a block that it cannot parse whole. One irregular line sends its whole chunk to
#: the slow parser, but smaller chunks mean more calls to NumPy.
CHUNK_LINES = 128
#: About how many cells of a column are sampled to learn its decimal mark. More would be slower.
STYLE_SAMPLE = 128
_SIMPLE = re.compile(r"-?\d+(?:\.\d*)?").fullmatch
#: Matches a number that would be 30,000 or more if its mark separated thousands, except nodata codes like -32,768.
_TOO_HIGH = re.compile(r"[+-]?(?:[3-9]\d|[1-9]\d\d)([.,])(?!999|888|76[78]|535)\d{3}")


class RowParser:
    """Parses the lines of one table into x, y, z and, if the table has them, standard errors and point numbers."""

    def __init__(self, name: str, layout: Layout, columns: Columns, options: InputOptions) -> None:
        self.name, self.layout, self.options = name, layout, options
        self.used = [columns.x, columns.y, columns.z]
        if columns.error is not None:
            self.used.append(columns.error)
        #: The number of columns of measurements, which come before any point numbers.
        self.measured = len(self.used)
        if columns.point is not None and all(cell.isdecimal() for cell in layout.cells(columns.point)):
            self.used.append(columns.point)
        self.styles = {at: number_styles(layout.cells(at)) for at in self.used}
        # No height is in the tens of thousands, so the comma in a height such as "912,345" is a decimal mark.
        self.styles[columns.z] |= {match[1] for cell in layout.cells(columns.z) if (match := _TOO_HIGH.fullmatch(cell))}
        # Where a separator can also stand within a number, a row of another length may have its cells shifted.
        width = len(layout.numeric)
        has_description = (
            bool(options.columns) and len(options.columns or "") > width and "," not in str(options.columns)
        )
        ends_in_number = layout.numeric[-1] and not has_description
        self.most_cells = width if layout.separator in (",", SPACES) and ends_in_number else None
        leading = next((at for at in range(max(self.used), width) if not layout.numeric[at]), width)
        self.least_cells = leading if layout.separator == SPACES else 0
        self._looks_plain = _plain_start(layout.separator, self.used).match
        self.other_lines = OtherLines(name, layout, columns)
        #: The number of rows that did not satisfy the option `where`.
        self.unmatched = 0

    def parse_blocks(self, blocks: Iterable[str], first: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each block's values, NaN where unreadable, and each row's line number, counted from `first`.

        Threads parse the blocks of plain decimals a little ahead. All that depends on earlier lines is decided here, in
        the file's order, so neither the values nor the messages depend on the threads.
        """
        failures: list[Exception] = []

        def readable() -> Iterator[str]:
            try:
                yield from blocks
            except (InputError, OSError) as error:  # A fault in an earlier block must be the one that is reported.
                failures.append(error)

        threads = self.options.threads if self.options.where is None else 1
        with closing(ordered_map(lambda text: (text, self._decimals(text)), readable(), threads)) as parsed:
            for text, decimals in parsed:
                mark = self._mark(text)
                if decimals is not None and self._is_in_bulk() and (mark not in text or self._is_decimal(mark)):
                    yield decimals, np.arange(first, first + len(decimals))
                    first += len(decimals)
                else:
                    yield self._parse_lines(text, first)
                    first += text.count("\n") + 1
        if failures:
            raise failures[0]

    def _mark(self, text: str) -> str:
        """The decimal mark that the `text` has, if it is all plain decimals."""
        return "." if "." in text or self.layout.separator == "," else ","

    def _is_in_bulk(self) -> bool:
        """Whether every line of numbers is a point to keep, as things stand."""
        return self.options.where is None and self.other_lines.other_header is None

    def _decimals(self, text: str) -> np.ndarray | None:
        """The values if every line is a whole row of plain decimals, or else None. Any thread may call this."""
        values = (
            None if self.options.where is not None else parse_decimals(text, self.layout.separator, self._mark(text))
        )
        return values[:, self.used] if values is not None and values.shape[1] == len(self.layout.numeric) else None

    def _parse_lines(self, text: str, first: int) -> tuple[np.ndarray, np.ndarray]:
        """What `parse_blocks` yields, for a block that needs a more general parser."""
        lines = text.split("\n")
        numbers = np.arange(first, first + len(lines))
        if '"' in text:
            join_quoted(lines, self.layout.separator)
        if self._is_in_bulk() and (values := self._at_once(lines, text)) is not None:
            return values, numbers
        remark = self.layout.remark.match
        plain = np.array([self._looks_plain(line) is not None and not remark(line) for line in lines])
        self.other_lines.remove(lines, first, np.flatnonzero(~plain).tolist())
        filled = np.array([bool(line) for line in lines])
        if self.options.where is not None:
            return self._cell_by_cell([line for line in lines if line], numbers[filled])
        # Plain lines are chunked apart from the rest. Otherwise scattered empty cells would make every chunk slow.
        groups = np.flatnonzero(filled & plain), np.flatnonzero(filled & ~plain)
        parts, odd = [], []
        chunks = (group[at : at + CHUNK_LINES] for group in groups for at in range(0, len(group), CHUNK_LINES))
        for chunk in chunks:
            some = [lines[at] for at in chunk.tolist()]
            if (values := self._at_once(some, "\n".join(some))) is not None:
                parts.append((values, numbers[chunk]))
            else:
                odd += chunk.tolist()
        odd.sort()
        parts.append(self._cell_by_cell([lines[at] for at in odd], numbers[odd]))
        values, numbers = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        order = np.argsort(numbers, kind="stable")
        return values[order], numbers[order]

    def _at_once(self, lines: list[str], text: str) -> np.ndarray | None:
        """The values if every line is a row of plain numbers, or else None."""
        separator = self.layout.separator
        if not text or text.isspace() or ("." in text and not self._is_decimal(".")):
            return None
        if separator != "," and "," in text and self._is_decimal(","):
            lines = [line.replace(",", ".") for line in lines]
        # When it reads every column, NumPy itself rejects comments and rows of another length, so we need not check.
        every = len(self.layout.rows[0]) == len(self.layout.numeric) == len(self.used)
        if (separator == SPACES and not text.isascii()) or not (every or self._is_regular(lines, text)):
            return None  # NumPy would split at the no-break space that separates thousands
        try:
            values = np.loadtxt(
                lines,
                delimiter=None if separator == SPACES else separator,
                comments=None,
                quotechar='"',
                usecols=None if every else self.used,
                ndmin=2,
            )
        except ValueError:
            return None
        if values.shape != (len(lines), len(self.used)):
            return None
        return values[:, self.used] if every else values

    def _is_regular(self, lines: list[str], text: str) -> bool:
        """Whether no line is a comment, and no row has so many or so few cells that they may be shifted."""
        if self.layout.remark.search(text):
            return False
        if self.layout.separator == SPACES:
            lengths = set(map(len, map(str.split, lines)))
        elif self.most_cells is not None:
            lengths = {line.rstrip(", ").count(",") + 1 for line in lines}
        else:
            return True
        return min(lengths) >= self.least_cells and (self.most_cells is None or max(lengths) <= self.most_cells)

    def _beside(self, column: int) -> frozenset[str]:
        """The number styles seen in the other columns that are used."""
        return frozenset().union(*(styles for at, styles in self.styles.items() if at != column))

    def _is_decimal(self, mark: str) -> bool:
        return all(
            is_decimal_mark(mark, self.options.decimal, self.styles[at], self._beside(at))
            for at in self.used[: self.measured]
        )

    def _cell_by_cell(self, lines: list[str], numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = []
        for line, number in zip(lines, numbers.tolist(), strict=True):
            row = split(line.lstrip("\ufeff"), self.layout.separator)
            if self.most_cells is not None and len(row) > self.most_cells:
                self._refuse_shifted(row, number, line)
            rows.append(row if len(row) >= self.least_cells else [])
        cells = {at: _column(rows, at) for at in self.used}
        for at in self.used:
            self.styles[at] |= number_styles(_style_sample(cells[at]))
        values = np.column_stack([self._numbers(cells[at], at) for at in self.used])
        keep = slice(None) if self.options.where is None else self._matching(self.options.where, rows, values)
        self.unmatched += len(numbers) - len(numbers[keep])
        return values[keep], numbers[keep]

    def _refuse_shifted(self, row: list[str], number: int, line: str) -> None:
        if all(map(is_value, (row[len(self.layout.numeric)], *(row[at] for at in self.used[:3])))):
            raise InputError(
                f"{self.name}: line {number} has {len(row)} values where the others have {self.most_cells}, so it "
                f"is unclear which is which: {line.strip()[:80]!r}. Correct the line, or, if the separator also "
                "stands within numbers, save the table with semicolons or tabs."
            )

    def _numbers(self, cells: list[str], column: int) -> np.ndarray:
        label = f"{self.name}, column {self.layout.header[column] if column < len(self.layout.header) else column + 1}"
        styles, beside = self.styles[column], self._beside(column)
        values = np.full(len(cells), np.nan)
        if is_decimal_mark(".", self.options.decimal, styles, beside):
            values[:] = [float(cell) if _SIMPLE(cell) else np.nan for cell in cells]
        rest = np.flatnonzero(np.isnan(values))
        values[rest] = parse_numbers([cells[at] for at in rest], label, self.options.decimal, styles, beside)
        if column in self.used[:2]:
            for at in np.flatnonzero(np.isnan(values)):
                degrees = angle(cells[at])
                values[at] = np.nan if degrees is None else degrees
        return values

    def _matching(self, where: str, rows: list[list[str]], values: np.ndarray) -> np.ndarray:
        """Select the rows that satisfy `where`. It names columns by header or as c1, c2..., and also x, y and z."""
        fields: dict[str, object] = {}
        header = self.layout.header
        for at in range(max(len(self.layout.numeric), max(map(len, rows), default=0))):
            cells = _column(rows, at)
            numbers = (
                values[:, self.used.index(at)]
                if at in self.used[:3]
                else parse_numbers(cells, None, self.options.decimal)
            )
            column = [
                value if is_number(cell) else cell or None for cell, value in zip(cells, numbers.tolist(), strict=True)
            ]
            fields.setdefault(header[at] if at < len(header) and header[at] else f"c{at + 1}", column)
        for axis, column_values in zip("xyz", values.T, strict=False):
            fields.setdefault(axis, column_values)
        return matching(where, fields, len(rows), self.name)


def _plain_start(separator: str, used: list[int]) -> re.Pattern[str]:
    """A pattern for lines whose `used` cells look like plain numbers. A wrong match costs only time."""
    marks, digits = r" \t" if separator == SPACES else re.escape(separator), r"\d." if separator == "," else r"\d.,"
    if separator == SPACES:
        start, gap, number, other = f"[{marks}]*", f"[{marks}]+", rf"-?\d[{digits}]*", f"[^{marks}]+"
    else:
        start, gap, number, other = "", marks, rf" *-?\d[{digits}]*", f"[^{marks}]*"
    cells = gap.join(number if at in used else other for at in range(max(used) + 1))
    return re.compile(f"{start}{cells}(?![^{marks}])")


def _style_sample(cells: list[str]) -> list[str]:
    """Cells that show how a column's numbers are written: an even sample, and all with a comma or two points."""
    return cells[:: len(cells) // STYLE_SAMPLE + 1] + [cell for cell in cells if "," in cell or cell.count(".") > 1]


def _column(rows: list[list[str]], at: int) -> list[str]:
    return [row[at] if at < len(row) else "" for row in rows]


# A fast parser for blocks of plain decimal numbers, as programs write them.
#
# Most of the time of a general parser goes into rounding each number correctly. Without its decimal mark, a number of
# up to 15 digits is an exact integer and its scale an exact power of ten, so one division gives the same float.
#
# pandas parses faster, but a job on a table does not otherwise import it, and up to about two million rows that import
# costs more time than it saves.

#: Integers below this are exact as floats.
EXACT = 2**53
#: Most characters in a number, counting its separator. A longer one could overflow a 64-bit integer.
LONGEST = 19

_ROW = re.compile(rb"\n(?:-?\d+(?:\.\d+)? )*-?\d+(?:\.\d+)?\n")
_POWERS = np.array([float(10**exponent) for exponent in range(LONGEST)])


def parse_decimals(text: str, separator: str, mark: str) -> np.ndarray | None:
    """Return a row of values for each line, or None if the text needs a more general parser.

    Every cell must be a plain number such as -12.5. Every line must have as many cells as the first, with the decimal
    `mark` in the same columns.
    """
    if not text.isascii():
        return None
    # Translate the mark to ".", the separator to a space, and any character that cannot be in a number to "?".
    table = bytearray(b"?" * 256)
    for character in b"0123456789-\n":
        table[character] = character
    table[ord(mark)] = ord(".")
    for character in b" \t" if separator == SPACES else separator.encode():
        table[character] = ord(" ")
    data = f"\n{text}\n".encode().translate(table)
    first = _ROW.match(data)
    if first is None or b"?" in data:
        return None
    characters = np.frombuffer(data, dtype=np.uint8)
    # A minus sign must start its cell and be followed by a digit.
    signs = np.flatnonzero(characters == ord("-"))
    if (characters[signs - 1] > ord(" ")).any() or (characters[signs + 1] < ord("0")).any():
        return None
    # Marks, separators and line ends must come in the same order in every line.
    stops = np.flatnonzero((characters < ord("-")) | (characters == ord(".")))
    pattern = np.frombuffer(first[0][1:].translate(None, b"0123456789-"), dtype=np.uint8)
    if (len(stops) - 1) % len(pattern) or (characters[stops[1:]].reshape(-1, len(pattern)) != pattern).any():
        return None
    lengths = np.diff(stops).reshape(-1, len(pattern))  # of each run of digits, with the character that ends it
    ends = np.flatnonzero(pattern != ord("."))
    has_mark = pattern[ends - 1] == ord(".")
    longest = lengths.max(axis=0)
    if lengths.min() < 2 or (longest[ends] + has_mark * longest[ends - 1]).max() > LONGEST:
        return None
    integers = np.fromstring(data.replace(b".", b""), dtype=np.int64, sep=" ").reshape(len(lengths), len(ends))
    if max(integers.max(), -integers.min()) >= EXACT:
        return None
    return integers / _POWERS[(lengths[:, ends] - 1) * has_mark]
