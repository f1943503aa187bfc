"""How a table is laid out, judged from its opening lines."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

from ....core.ingest.heights import NoHeights
from ....core.ingest.heights.names import UNIT_WORDS, is_other_name, vocabulary, words
from ....core.runtime.errors import InputError
from .cells import MARKS, REMARK, REMARK_BESIDE_NAMES, SPACES, is_null, is_value, join_quoted, split
from .columns import names_a_position, role

#: The separators that are tried, in order of preference. The comma is last because it is also a decimal mark.
SEPARATORS = ("\t", ";", "|", SPACES, ",")
#: Lines with numbers that are examined to find the layout. More would allow a longer preamble, but slow small jobs.
SAMPLE_LINES = 300
#: Most lines of numbers above a header that are taken for metadata. If there are more, they are taken for data, and
#: the header for that of a second file appended to the first.
METADATA_ROWS = 3


@dataclass(frozen=True)
class Layout:
    """The shape of a table.

    Attributes
    ----------
    separator
        The character between cells; `SPACES` for any white space.
    start
        The index of the first line after the title and the header.
    header
        The columns' names; empty if there are none.
    numeric
        For each column, whether it holds numbers.
    rows
        The cells of the first rows.
    passed_over
        The indices of the lines above the header that look like data.
    header_index
        The index of the header's line, if there is one.
    has_marked_header
        Whether the header is written as a comment.
    remark
        Matches the start of a line that is a remark in this table.
    """

    separator: str
    start: int
    header: tuple[str, ...]
    numeric: tuple[bool, ...]
    rows: tuple[list[str], ...]
    passed_over: tuple[int, ...] = ()
    header_index: int | None = None
    has_marked_header: bool = False
    remark: re.Pattern[str] = REMARK

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows if column < len(row)]


def find_layout(name: str, lines: list[str], separator: str | None = None, by_names: bool = True) -> Layout:
    """The layout of the table that starts with `lines`. Raises `NoHeights` if they hold no table of points.

    With `by_names`, a section whose header names an x and a y is preferred to an earlier one under another header.
    """
    remark = REMARK_BESIDE_NAMES if _has_hash_names(lines) else REMARK
    if not _sample(lines, remark) and (marked := _sample(lines, re.compile("(?!)"))):
        raise NoHeights(
            f"{name} has no rows of three numbers (x, y and height) but those marked as a remark or a total, such as "
            f"line {marked[0] + 1}: {lines[marked[0]][:80]!r}. To use them, change how they start."
        )
    lines = lines[: max(_sample(lines, remark), default=0) + 1]
    if separator is None:
        separator = max(SEPARATORS, key=lambda candidate: _score(list(lines), candidate, remark))
    join_quoted(lines, separator)
    lines, earlier = _first_section(lines, separator, remark, by_names)
    sample = _sample(lines, remark)
    rows = {index: split(lines[index], separator) for index in sample}
    rows = {index: row for index, row in rows.items() if _may_be_point(row)}
    if not rows:
        example = f" Line {sample[-1] + 1} reads {lines[sample[-1]][:80]!r}." if sample else ""
        raise NoHeights(f"{name} has no rows of three numbers (x, y and height).{example}")
    numeric = _numeric_columns(list(rows.values()))
    data = [index for index, row in rows.items() if _fits(row, numeric, separator)] or list(rows)
    at, header = _find_header(lines, separator, data, numeric)
    # Notes above the data are skipped, but a row with a missing value is kept so that it is counted in a warning.
    above = range(0 if at is None else at + 1, data[0])
    start = next(
        (index for index in above if _has_gap(lines[index], separator, numeric, remark)), max(above.start, data[0])
    )
    body = tuple(rows[index] for index in data if index >= start)
    numeric = _numeric_columns(list(body))
    if header and separator in (",", SPACES) and len(numeric) > len(header) and all(numeric[len(header) - 1 :]):
        raise InputError(
            f"{name}: the header names {len(header)} columns, but line {data[-1] + 1} has {len(numeric)}. If the "
            f"{'comma' if separator == ',' else 'space'} also stands within numbers, save the table with semicolons or "
            "tabs between its columns; otherwise give every column a name."
        )
    numeric += (False,) * (len(header) - len(numeric))
    numeric = _with_late_heights(header, numeric, body)
    passed_over = (*earlier, *(index for index in data if index < start))
    is_marked = at is not None and remark.match(lines[at]) is not None
    remark = REMARK_BESIDE_NAMES if not numeric[0] and any(row[0] for row in body) else remark
    return Layout(separator, start, tuple(header), numeric, body, passed_over, at, is_marked, remark)


def _has_hash_names(lines: list[str]) -> bool:
    """Whether lines that start like "#12," are points of that name, and not numbered points that were commented out."""
    starts = [re.split(r'[\s,;|"]+', lines[index].strip(' \t"'))[0] for index in _sample(lines, REMARK_BESIDE_NAMES)]
    others = [start for start in starts if not start.startswith("#")]
    return any(re.fullmatch(r"#\d+", start) for start in starts) and 2 * sum(map(is_value, others)) <= len(others)


def _first_section(
    lines: list[str], separator: str, remark: re.Pattern[str], by_names: bool
) -> tuple[list[str], list[int]]:
    """Return the lines with only the first section of points left, and the indices of the rows that came before it."""
    rows = {index for index in _sample(lines, remark) if _may_be_point(split(lines[index], separator))}
    others = (index for index, line in enumerate(lines) if index not in rows and not remark.match(line))
    headers = {index: names for index in others if (names := header_at(lines, index, separator))}
    first = min(rows, default=0)
    named = next((index for index, names in headers.items() if names_a_position(names)), None)
    start = named if by_names and named is not None and min(headers) < first < named else 0
    body = sorted(index for index in rows if index > start)
    # A header after the first few rows of a table that has none yet may be its own, below some metadata.
    has_header = start > 0 or (named is not None and named < first)
    settled = body[0 if has_header else min(METADATA_ROWS, len(body) - 1)] if body else len(lines)
    end = next((index for index in headers if index > settled and headers[index] != headers.get(named or 0)), None)
    return [""] * start + lines[start:end], sorted(index for index in rows if index < start)


def _sample(lines: list[str], remark: re.Pattern[str]) -> list[int]:
    """The indices of the first lines that have two numbers or more and are not comments."""
    sample = []
    for index, line in enumerate(lines):
        if re.search(r"\d\D+\d", line) and not remark.match(line):
            sample.append(index)
            if len(sample) == SAMPLE_LINES:
                break
    return sample


def _may_be_point(row: list[str]) -> bool:
    values = sum(map(is_value, row))
    return values >= 3 or (values == 2 and any(map(is_null, row)))


def _score(lines: list[str], separator: str, remark: re.Pattern[str]) -> tuple[int, int]:
    """Rank a separator: by whether it gives any row of three numbers, then by how many rows are equally long."""
    lengths: Counter[int] = Counter()
    whole = 0
    join_quoted(lines, separator)
    for line in lines:
        if (separator == SPACES or separator in line) and not remark.match(line):
            row = split(line, separator)
            if _may_be_point(row) and not (separator == SPACES and any(map(_holds_separator, row))):
                lengths[len(row)] += 1
                whole += sum(map(is_value, row)) >= 3
    return whole > 0, max(lengths.values(), default=0)


def _holds_separator(cell: str) -> bool:
    return cell[-1:] in (",", ";", "|") or (re.search(r"\d[,;|]|[,;|]\d", cell) is not None and not is_value(cell))


def _numeric_columns(rows: list[list[str]]) -> tuple[bool, ...]:
    """For each column up to the usual last one, whether most of what it holds is numbers."""
    lengths = Counter(len(row) for row in rows)
    width = max(lengths, key=lambda length: (lengths[length], length))
    columns = [[row[at] for row in rows if at < len(row) and not is_null(row[at])] for at in range(width)]
    while len(columns) > 3 and not columns[-1]:  # a separator at the end of each line
        columns.pop()
    return tuple(bool(cells) and 2 * sum(map(is_value, cells)) >= len(cells) for cells in columns)


def _fits(row: list[str], numeric: tuple[bool, ...], separator: str) -> bool:
    """Whether the row is data, and not a title that happens to have numbers in it."""
    cells = [cell for cell, wanted in zip(row, numeric, strict=False) if wanted]
    values, has_words = sum(map(is_value, cells)), not all(is_value(cell) or is_null(cell) for cell in cells)
    if separator == SPACES and has_words and all(numeric) and len(row) != len(numeric):
        return False
    return values >= 3 or (values == 2 and not has_words)


def _with_late_heights(header: list[str], numeric: tuple[bool, ...], rows: tuple[list[str], ...]) -> tuple[bool, ...]:
    """Mark the only height column as numeric if it starts empty, as when an echo sounder has not found the bed."""
    heights = [at for at, title in enumerate(header) if role(title) == "z"]
    if len(heights) != 1 or not all(heights[0] >= len(row) or is_null(row[heights[0]]) for row in rows):
        return numeric
    return tuple(is_numeric or at in heights for at, is_numeric in enumerate(numeric))


def _has_gap(line: str, separator: str, numeric: tuple[bool, ...], remark: re.Pattern[str]) -> bool:
    row = split(line, separator)
    values = sum(map(is_value, row))
    return values >= 2 and not remark.match(line) and len(row) <= len(numeric)


def _find_header(
    lines: list[str], separator: str, data: list[int], numeric: tuple[bool, ...]
) -> tuple[int | None, list[str]]:
    """Return the index of the header line and its names, or None and no names.

    A line that names an x and a y is preferred. Otherwise the last line above the data is used, if its length fits.
    """
    below = range(data[0], data[min(METADATA_ROWS, len(data) - 1)])
    for index in (*reversed(range(data[0])), *below):
        names = column_names(lines[index], separator, numeric)
        if index not in data and len(names) > 2 and names_a_position(names):
            units = column_names(lines[index + 1], separator, numeric)
            if len(units) == len(names) and any(word in UNIT_WORDS for word in words(" ".join(units))):
                has_numbers = any(map(is_value, units))
                names = names if has_numbers else [f"{n} ({u})" if u else n for n, u in zip(names, units, strict=True)]
            return index, names
    for index in reversed(range(data[0])):
        if lines[index].strip(' \t,;|"-=_') and not REMARK.match(lines[index]):
            names = column_names(lines[index], separator, numeric)
            is_header = len(names) >= len(numeric) and sum(map(bool, names)) > 2 and not any(map(is_value, names))
            return (index, names) if is_header else (None, [])
    return None, []


# Reading a line as the names of columns, and telling a header from a title.

#: Lines below a header within which its first row is sought, past any units, rules and blank lines.
LINES_TO_FIRST_ROW = 5

#: In a header that is split at spaces, these continue the name before them: "Point No", "Elev (m)".
_CONTINUES = re.compile(r"[(\[].*|.*[)\]]|id|no\.?|nr\.?|number|name|coord\w*|in|#", re.IGNORECASE)
#: Words for what a survey instrument observes, or an adjustment reports, in place of coordinates.
_OBSERVATIONS = vocabulary(
    "hz ha va sd hd vd az azimuth bearing direction zenith angle dist distance slope horizontal vertical backsight "
    "foresight chainage offset residual residuals dx dy dz de dn dh"
)


def header_at(lines: list[str], index: int, separator: str) -> list[str]:
    """Return the names in a line among the rows, if it reads as the header of the rows below it; or else none."""
    line = lines[index].lstrip("\ufeff")
    cells = [cell for cell in split(MARKS.sub("", line), separator) if not is_null(cell)]
    if any(map(is_value, cells)) or len({cell for cell in cells if not UNIT_WORDS.issuperset(words(cell))}) < 3:
        return []
    rows = (split(below, separator) for below in lines[index + 1 : index + 1 + LINES_TO_FIRST_ROW])
    row = next((row for row in rows if sum(map(is_value, row)) >= 2), None)
    names = column_names(line, separator, tuple(map(is_value, row)) if row else (True,) * len(cells))
    if names_a_position(names):
        return names
    # Any few words could be a title. A header names each number, and between spaces it is aligned or technical.
    technical = sum(bool(role(cell)) or is_other_name(cell) or (len(cell) < 3 and cell.isupper()) for cell in cells)
    is_aligned = len(re.findall(r"\s{2,}|\t", line.strip())) > 1
    if names_observations(cells):
        return names or cells
    if separator != SPACES:
        # Such are the title "Day 2, morning, north bank", and the row "P7, lost, flooded, no fix".
        is_point = cells[0][-1].isdigit() and not cells[1][-1].isdigit()
        is_numbered = is_point or any(re.search(r" \d+$", cell) for cell in cells)
        return [] if is_numbered or len(cells) < sum(map(is_value, row or ())) else names
    return names if is_aligned or 2 * technical >= len(cells) else []


def names_observations(names: list[str]) -> bool:
    """Return whether several of the names are those of angles, distances or residuals."""
    return sum(not _OBSERVATIONS.isdisjoint(words(name)) for name in names) > 1


def column_names(line: str, separator: str, numeric: tuple[bool, ...]) -> list[str]:
    """The line as column names; none if it cannot be matched to the columns."""
    line = MARKS.sub("", line) if not line.lstrip().startswith("#" + separator.strip()) or separator in " \t" else line
    if separator != SPACES and separator in line:
        names = split(line, separator)
        while names and not names[-1]:
            names.pop()
        return names
    # A header that was typed by hand need not use the separator of the rows, and its names may hold spaces.
    single = split(line, SPACES)
    merged: list[str] = []
    for word in single:
        if merged and (_CONTINUES.fullmatch(word) or word.lower() in UNIT_WORDS):
            merged[-1] += " " + word
        else:
            merged.append(word)
    coordinates = [word for word in merged if role(word) in ("x", "y", "z", "lon", "lat")]
    for names in (re.split(r"\s*[,;|]\s*", line.strip()), re.split(r"\s{2,}|\t", line.strip()), merged, single):
        if len(names) == len(numeric):
            return names
    if len(coordinates) == len(numeric):
        return coordinates
    # Text at the end may be absent from most rows, or be several words long.
    leading = numeric.index(False, 3) if False in numeric[3:] else len(numeric)
    is_aligned = len(coordinates) == 3 and all(word in merged[:leading] for word in coordinates)
    return merged if is_aligned and len(merged) <= leading + 1 else []
