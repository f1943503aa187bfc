"""Reading a line as the names of columns, and telling a header from a title."""

from __future__ import annotations

import re

from ....core.ingest.heights.names import UNIT_WORDS, is_other_name, vocabulary, words
from .cells import MARKS, SPACES, is_null, is_value, split
from .roles import names_a_position, role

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
