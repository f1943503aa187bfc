"""HTML and SVG in which every string is text, unless it was built here."""

from __future__ import annotations

import base64
import re
import struct
import zlib
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

#: Control characters, and the stand-ins for bytes of a file name that are not text.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


class Markup(str):
    """A string that is markup already."""


def join(children: Iterable[object]) -> Markup:
    """The children in a row, without any that are None."""
    return Markup("".join(item if isinstance(item, Markup) else _text(item) for item in children if item is not None))


def tag(name: str, /, *children: object, **attributes: object) -> Markup:
    """An element. In an attribute's name ``_`` stands for ``-``, and a trailing one is dropped, as in ``class_``."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{_text(round(value, 2) if isinstance(value, float) else value)}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Markup(f"<{name}{written}>" if name == "meta" else f"<{name}{written}>{join(children)}</{name}>")


def table(head: Sequence[str], rows: Iterable[Sequence[object]], *, numbers: Sequence[int] = ()) -> Markup:
    """A table whose columns `numbers` are set to the right."""

    def row(cell: str, values: Sequence[object]) -> Markup:
        return tag("tr", *(tag(cell, item, class_="number" if i in numbers else None) for i, item in enumerate(values)))

    return tag("table", tag("thead", row("th", head)), tag("tbody", *(row("td", values) for values in rows)))


def facts(rows: Iterable[tuple[str, object]]) -> Markup:
    """Names and their values, without those that are None."""
    return tag("dl", *(tag("div", tag("dt", name), tag("dd", value)) for name, value in rows if value is not None))


def png_uri(rgba: np.ndarray) -> str:
    """A (rows, cols, 4) uint8 picture as a data URI."""

    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    rows, cols = rgba.shape[:2]
    # PNG's filter 2 stores each row's difference from the one above, which is small for terrain.
    differences = np.diff(rgba.reshape(rows, -1), axis=0, prepend=np.zeros((1, 4 * cols), np.uint8))
    pixels = zlib.compress(np.column_stack([np.full(rows, 2, np.uint8), differences]).tobytes())
    header = struct.pack(">IIBBBBB", cols, rows, 8, 6, 0, 0, 0)
    png = b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", pixels) + chunk(b"IEND", b"")
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _text(value: object) -> str:
    return escape(_UNPRINTABLE.sub("\ufffd", str(value)))
