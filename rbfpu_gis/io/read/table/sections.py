"""The lines of a table that are not points: remarks, totals, titles, and the sections under other headers.

Every line that is not blank is a row, the header, or one of these, and all of these are counted in a notice.
"""

from __future__ import annotations

from collections.abc import Iterable

from ....core.ingest.heights.names import is_depth_name, unit_in
from ....core.runtime.errors import InputError
from ....core.runtime.notices import Notice
from .cells import MARKS, is_value, split
from .columns import Columns, names_a_position, role
from .layout import Layout, header_at, names_observations

#: The number of lines that a notice names.
LINES_NAMED = 5


class Tally:
    """A count of lines, with the numbers of the first few."""

    def __init__(self) -> None:
        self.count = 0
        self._first: list[int] = []

    def add(self, number: int) -> None:
        self.count += 1
        if len(self._first) < LINES_NAMED:
            self._first.append(number)

    def __str__(self) -> str:
        return f"line {', '.join(map(str, sorted(self._first)))}" + (", ..." if self.count > len(self._first) else "")


class OtherLines:
    """Sets aside and counts the lines of one table that are not points.

    Attributes
    ----------
    other_header
        The line number and the text of the header of the current section, while that holds something else than points.
    """

    def __init__(self, name: str, layout: Layout, columns: Columns) -> None:
        self._name, self._layout, self._xyz = name, layout, (columns.x, columns.y, columns.z)
        self.other_header: tuple[int, str] | None = None
        self._first_other_header: tuple[int, str] | None = None
        self._text, self._marked, self._above, self._foreign = Tally(), Tally(), Tally(), Tally()

    def count_preamble(self, lines: list[str]) -> None:
        """Count the `lines` that come before the first row."""
        for index, line in enumerate(lines):
            if index != self._layout.header_index and not _is_blank(line):
                is_row = index in self._layout.passed_over or self._holds_point(line)
                tally = self._marked if self._layout.remark.match(line) else self._above
                (tally if is_row else self._text).add(index + 1)

    def remove(self, lines: list[str], first: int, unusual: Iterable[int]) -> None:
        """Blank, in place, the `lines` that are not points. The number of the first is `first`.

        `unusual` holds, in order, the index of each line that is not plainly a row of numbers.
        """
        done = 0
        for index in (*unusual, len(lines)):
            if self.other_header is not None:
                for at in range(done, index):
                    self._set_aside(lines, at, first, self._foreign)
            done = index + 1
            if index < len(lines) and (tally := self._sort(lines, index, first + index)):
                self._set_aside(lines, index, first, tally)

    def notices(self) -> list[Notice]:
        """Return a warning for each kind of row that was set aside, and a note on the lines of mere text."""
        number, header = self._first_other_header or (0, "")
        texts = {
            self._above: "skipped above the header ({}).",
            self._marked: "skipped that hold a point but are marked as a remark or a total ({}). To use one, change "
            "how it starts.",
            self._foreign: "skipped ({}) under headers that name no x, y and z, the first on line "
            + f"{number}: {header.strip()[:80]!r}. If they are points, remove that line.",
        }
        notices = [
            Notice("skipped", f"{self._name}: {tally.count} {text.replace('{}', str(tally), 1)}", count=tally.count)
            for tally, text in texts.items()
            if tally.count
        ]
        if count := self._text.count:
            message = f"{self._name}: {count} not read, as titles, remarks or further headers ({self._text})."
            notices.append(Notice("text_lines", message, count=count, warning=False))
        return notices

    def _set_aside(self, lines: list[str], index: int, first: int, tally: Tally) -> None:
        if not _is_blank(lines[index]):
            tally.add(first + index)
        lines[index] = ""

    def _sort(self, lines: list[str], index: int, number: int) -> Tally | None:
        """Return the tally for an unusual line, or None if it is a row, whose values may or may not be readable."""
        line, layout = lines[index].lstrip("\ufeff"), self._layout
        if tuple(split(line, layout.separator)) == layout.header:
            self.other_header = None
            return self._text
        names = header_at(lines, index, layout.separator)
        is_remark = layout.remark.match(line) is not None
        names_points = names_a_position(names) and (
            "z" in map(role, names) or self._meanings(names) == self._meanings(layout.header)
        )
        if names_points:
            self._require_same_columns(names, number, line)
            self.other_header = None
        elif names and (layout.has_marked_header or not is_remark or names_observations(names)):
            self.other_header = number, line
        elif is_remark and self._holds_point(line):
            return self._marked
        elif not is_remark and any(map(str.isdigit, line)):
            return None if self.other_header is None else self._foreign
        self._first_other_header = self._first_other_header if self._foreign.count else self.other_header
        return self._text

    def _holds_point(self, line: str) -> bool:
        """Return whether the line has a value for x, y and z, with or without the mark of a remark."""
        rows = [split(text, self._layout.separator) for text in (line, MARKS.sub("", line))]
        return any(all(at < len(row) and is_value(row[at]) for at in self._xyz) for row in rows)

    def _meanings(self, names: Iterable[str]) -> list[object]:
        """Return what a header says that the columns of x, y and z hold."""
        names = list(names)
        found = [names[at] if at < len(names) else "" for at in self._xyz]
        return [(role(name) or name.casefold(), is_depth_name(name)) for name in found]

    def _require_same_columns(self, names: list[str], number: int, line: str) -> None:
        """Refuse a further header of points that has them in another order, or in another unit."""
        header = self._layout.header
        if names_a_position(list(header)):
            units = [{unit_in(row[at]) for row in (header, names) if at < len(row)} - {None} for at in self._xyz]
            is_same = self._meanings(names) == self._meanings(header) and max(map(len, units)) < 2
        else:
            roles = [role(names[at]) if at < len(names) else None for at in self._xyz]
            is_same = roles in (["x", "y", "z"], ["lon", "lat", "z"])
        if not is_same:
            raise InputError(
                f"{self._name}: line {number} is a second header, {line.strip()[:80]!r}, whose columns are not those "
                "of the rows above it. Save each part as a file of its own, and give both."
            )


def _is_blank(line: str) -> bool:
    return not line.strip(' \t,;|"\ufeff')
