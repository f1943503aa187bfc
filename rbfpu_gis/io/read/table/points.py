"""From the lines of a table to a layer of points."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, cast

import numpy as np

from ....core.ingest.heights import RawLayer, parse_numbers
from ....core.ingest.heights.names import UNIT_WORDS, words
from ....core.options.inputs import InputOptions
from ....core.runtime.errors import InputError
from ....core.runtime.messages import Message
from ....core.runtime.notices import Notice
from ..source_layer import SourceLayer
from .columns import Columns, choose_columns
from .layout import SAMPLE_LINES, Layout, find_layout
from .rows import RowParser

#: The factor by which the arrays grow when they are full. More would waste memory; less would copy more often.
GROWTH = 1.25
#: A value greater than any real height. If the first column counts 1, 2, 3... and the third is always above this,
#: the table holds point numbers and two coordinates, and no heights.
BEYOND_HEIGHTS = 30_000


def read_points(
    name: str, blocks: Iterable[str], options: InputOptions, separator: str | None = None, order: str | None = None
) -> tuple[SourceLayer, Layout]:
    """Read a table from blocks of whole lines, each without its last line end.

    `separator` is found if it is not given. `order` is the column order to assume if there is no header.
    """
    layer, layout, _ = next(points_in_parts(name, blocks, options, separator, order, math.inf))
    return layer, layout


def points_in_parts(
    name: str, blocks: Iterable[str], options: InputOptions, separator: str | None, order: str | None, most: float
) -> Iterator[tuple[SourceLayer, Layout, bool]]:
    """Yield what `read_points` returns for about `most` lines at a time, and whether it is the last part.

    The last part has the notices on the whole table. It is empty only if all are.
    """
    blocks = iter(blocks)
    lines = next(blocks, "").split("\n")
    layout = find_layout(name, lines, separator, by_names=not options.columns)
    zeros = [at for at in range(len(layout.header)) if not (np.abs(parse_numbers(layout.cells(at), None)) > 0).any()]
    # The opening rows of a long table may all lie on one contour, so a plain "z" is not judged by them.
    judged = [at for at, title in enumerate(layout.header) if len(lines) <= SAMPLE_LINES or _is_qualified(title)]
    constants = [at for at in judged if len(set(layout.cells(at))) == 1]
    columns = choose_columns(name, layout.header, layout.numeric, options, order, zeros, constants)
    parser = RowParser(name, layout, columns, options)
    parser.other_lines.count_preamble(lines[: layout.start])
    rows = None
    for line, part in _in_parts(chain(["\n".join(lines[layout.start :])], blocks), layout.start + 1, most):
        earlier, rows = rows, _gather(parser, part, line)
        if earlier is not None and not len(rows[0]):
            rows = earlier
        elif earlier is not None and len(earlier[0]):
            yield _as_layer(parser, columns, *earlier, []), layout, False
    xyz, ids, others = cast(tuple[np.ndarray, ...], rows)
    notices = guess_notices(name, layout.header, columns) + parser.other_lines.notices()
    if parser.unmatched:
        message: str = Message("{name}: {count} left out by [[where]].", name=name, count=parser.unmatched)
        notices.append(Notice("where", message, count=parser.unmatched, warning=False))
    if not layout.header and _starts_with_count(xyz):
        message = f"{name}: line {ids[0]} counts the rows and lies far from them, so it is read as a header."
        notices.append(Notice("header", message, count=1, warning=False))
        xyz, ids, others = xyz[1:], ids[1:], others[1:]
    yield _as_layer(parser, columns, xyz, ids, others, notices), layout, True


def _in_parts(blocks: Iterator[str], line: int, most: float) -> Iterator[tuple[int, Iterator[str]]]:
    """Yield the `blocks` in runs of about `most` lines, each with the number of its first line. Use each run up."""

    def run(first: str) -> Iterator[str]:
        nonlocal line
        start = line
        for text in chain([first], blocks):
            yield text
            if most < math.inf and (line := line + text.count("\n") + 1) - start >= most:
                return

    for first in blocks:
        yield line, run(first)


def _as_layer(
    parser: RowParser, columns: Columns, xyz: np.ndarray, ids: np.ndarray, others: np.ndarray, notices: list[Notice]
) -> SourceLayer:
    """Return the layer of the rows that `_gather` returned."""
    name, layout, options = parser.name, parser.layout, parser.options
    _check(name, xyz, ids, is_assumed=not (layout.header or options.columns))
    to_east_and_north(xyz, layout.header, columns)
    fields: dict[str, Any] = {title: () for title in layout.header if title}
    if options.error_field is not None:
        fields[options.error_field] = others[:, 0]
    id_label, point_numbers = "row", others[:, parser.measured - 3 :].ravel()
    if len(point_numbers) and (np.abs(point_numbers) < 2**53).all() and len(np.unique(point_numbers)) == len(ids):
        ids, id_label = point_numbers.astype(np.int64), "point"
    raw = RawLayer(
        name,
        xyz,
        ids,
        fields=fields,
        id_label=id_label,
        z_name=layout.header[columns.z] if columns.z < len(layout.header) else "z",
    )
    return SourceLayer(raw, notices=tuple(notices), lon_lat=columns.lon_lat)


def guess_notices(name: str, header: tuple[str, ...], columns: Columns) -> list[Notice]:
    """Return a warning that names the chosen columns, if they were guessed from their order."""
    if not columns.guessed:
        return []
    x, y, z = (header[at] for at in (columns.x, columns.y, columns.z))
    return [
        Notice(
            "columns",
            Message(
                "{name}: x is taken from {x}, y from {y} and z from {z}. Give [[columns]] if not.",
                name=name,
                x=x,
                y=y,
                z=z,
            ),
        )
    ]


def to_east_and_north(xyz: np.ndarray, header: tuple[str, ...], columns: Columns) -> None:
    """Negate, in place, the positive degrees in a column with a name such as "Longitude (°W)"."""
    if columns.lon_lat:
        for axis, at, side, other in ((0, columns.x, {"w", "west"}, "e"), (1, columns.y, {"s", "south"}, "n")):
            named = set(words(header[at]))
            is_unit = {"d", "m"} <= named  # "Lat (d m s)"
            if named & side and other not in named and not is_unit and not (xyz[:, axis] < 0).any():
                xyz[:, axis] *= -1


def _is_qualified(title: str) -> bool:
    """Whether a column's name has more than one word besides any unit."""
    return len(set(words(title)) - UNIT_WORDS) > 1


def _gather(parser: RowParser, blocks: Iterable[str], line: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the points, their line numbers and the parser's other columns. Arrays grow in place, to save memory."""
    xyz, ids, others = np.empty((0, 3)), np.empty(0, dtype=np.int64), [np.empty((0, len(parser.used) - 3))]
    count = 0
    for values, numbers in parser.parse_blocks(blocks, line):
        end = count + len(values)
        if end > len(ids):
            xyz.resize((int(end * GROWTH), 3), refcheck=False)
            ids.resize(len(xyz), refcheck=False)
        xyz[count:end], ids[count:end], count = values[:, :3], numbers, end
        others.append(values[:, 3:].copy())
    xyz.resize((count, 3), refcheck=False)
    ids.resize(count, refcheck=False)
    return xyz, ids, np.concatenate(others)


def _starts_with_count(xyz: np.ndarray) -> bool:
    """Whether the first row is a header: whole numbers that include the row count, and lie far from the data."""
    if len(xyz) < 4 or len(xyz) - 1 not in xyz[0] or (xyz[0] != np.round(xyz[0])).any():
        return False
    low, high = np.fmin.reduce(xyz[1:]), np.fmax.reduce(xyz[1:])
    return bool((np.maximum(low - xyz[0], xyz[0] - high) > high - low)[:2].any())


def _check(name: str, xyz: np.ndarray, lines: np.ndarray, is_assumed: bool) -> None:
    unplaced = np.isnan(xyz[:, 0]) | np.isnan(xyz[:, 1])
    if 2 * np.count_nonzero(unplaced) > len(xyz):
        raise InputError(
            Message(
                "{name}: most rows have no readable position, the first on line {unplaced}. Check [[columns]], and "
                "that all rows have the same separator.",
                name=name,
                unplaced=lines[unplaced][0],
            )
        )
    if is_assumed and len(xyz) > 2 and xyz[:, 2].min() > BEYOND_HEIGHTS and (np.diff(xyz[:, 0]) == 1).all():
        raise InputError(
            Message(
                "{name} seems to hold a point number and two coordinates, but no heights. If its columns are x, y "
                "and z, give [[columns xyz]].",
                name=name,
            )
        )
