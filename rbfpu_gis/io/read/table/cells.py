"""Splitting a line of text into cells, and telling whether a cell holds a number, an angle or nothing."""

from __future__ import annotations

import csv
import re

from ....core.ingest.heights.numerals import is_number

#: The separator that stands for any run of spaces and tabs.
SPACES = " "
_REMARK = r"""^[ \t"]*(?:\#(?!N/A|[A-Z/0]+[!?]{unless})|//|%|!|>|(?:grand\ )?(?:(?:sub)?totals?|sum|mean|average)
    (?:\ of\ [^\d\t,;|]*|\ values?)?\b[ :="]*(?:$|[-\d\t,;|]))"""
#: Matches the start of a line that is not data: a comment, a GMT segment header, or a spreadsheet's line of totals.
#: It does not match a spreadsheet's error value, such as #REF!, nor a name such as "Total Station".
REMARK = re.compile(_REMARK.format(unless=""), re.MULTILINE | re.IGNORECASE | re.VERBOSE)
#: The same for a table whose points have names such as #12.
REMARK_BESIDE_NAMES = re.compile(_REMARK.format(unless=r"|\d"), REMARK.flags)
#: Matches the mark that starts a comment, with any label such as "columns: " after it.
MARKS = re.compile(r"^[\s\"]*(?:#+|//|[%!>])\s*(?:\w+:\s)?")
#: Most lines that one quoted cell may span. A quote that is not closed by then is read as an ordinary character.
QUOTED_LINES = 20

_NULLS = frozenset(["", "-", "--", "*", "?", ".", "na", "n/a", "#n/a", "nan", "null", "none", "nodata", "nd"])
_WORD = re.compile(r'"([^"]*)"(?![^ \t])|([^ \t]+)')
_DECIMAL = r"\d+(?:[.,]\d+)?"
_ANGLE = re.compile(
    rf"""(?P<before>[NSEW+-])?\s*(?P<degrees>{_DECIMAL})
    (?:\s*[°ºd:\s]\s*(?:(?P<minutes>{_DECIMAL})(?:\s*['\u2032\u2019:\s]\s*(?:(?P<seconds>{_DECIMAL})\s*(?:["\u2033\u201d]|'')?)?)?)?)?
    \s*(?P<after>[NSEW])?""",
    re.VERBOSE,
)


def split(line: str, separator: str) -> list[str]:
    """The cells of a line, without their quotes and the spaces around them."""
    if separator == SPACES:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    if '"' not in line or len(line) > csv.field_size_limit():
        return [cell.strip() for cell in line.split(separator)]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def join_quoted(lines: list[str], separator: str) -> None:
    """Join the lines that a quoted cell spans, in place. Blank lines are left so that line numbers stay right."""
    opens = re.compile(rf'(?:^|{re.escape(separator)}) *"(?:[^"]|"")*$')
    closes = re.compile(rf'(?:[^"]|"")*" *(?:$|{re.escape(separator)})')
    for first, line in enumerate(lines):
        if line.count('"') % 2 and opens.search(line):
            following = range(first + 1, min(first + QUOTED_LINES, len(lines)))
            last = next((index for index in following if lines[index].count('"') % 2), None)
            if last is not None and closes.match(lines[last]) and not _are_rows(lines[first], lines[last], separator):
                lines[first : last + 1] = [" ".join(lines[first : last + 1]), *[""] * (last - first)]


def _are_rows(first: str, last: str, separator: str) -> bool:
    """Whether two lines are each a whole row, whose quotes are then ditto marks or inches."""
    rows = [split(line.replace('"', "'"), separator) for line in (first, last)]
    is_alike = separator == SPACES or len(rows[0]) == len(rows[1])
    return is_alike and all(sum(map(is_value, row)) >= 3 for row in rows)


def is_null(cell: str) -> bool:
    return cell.lower() in _NULLS


def is_value(cell: str) -> bool:
    """Whether the cell holds a number or an angle."""
    return is_number(cell) or angle(cell) is not None


def angle(cell: str) -> float | None:
    """The degrees in a cell such as 49°39'58.4"N or 93.74W, or None if it is not an angle."""
    match = _ANGLE.fullmatch(cell)
    if match is None:
        return None
    side = (match["before"] or "") + (match["after"] or "")
    # An angle needs a degree sign, or a compass letter with minutes or decimals: "N12" is a name, "10:50:12" a time.
    is_marked = "°" in cell or "º" in cell or (side.strip("+-") and (match["minutes"] or re.search("[.,]", cell)))
    degrees, minutes, seconds = (
        float((match[part] or "0").replace(",", ".")) for part in ("degrees", "minutes", "seconds")
    )
    if not is_marked or len(side) > 1 or degrees > 360 or minutes > 60 or seconds > 60:
        return None
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if side in ("S", "W", "-") else 1)
