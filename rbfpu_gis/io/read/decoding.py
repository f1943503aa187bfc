"""Decoding JSON and XML files that are not in UTF-8, as Windows programs save them."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from ...core.runtime.errors import InputError
from ...core.runtime.messages import Message
from ..files import START_BYTES, marked_encoding

#: Characters decoded at a time.
BLOCK = 1 << 20
#: The encoding of a file that is not UTF-8 and does not say what it is. Digits are the same in every code page, so a
#: wrong guess can only garble a name.
FALLBACK = "cp1252"

_DECLARATION = re.compile(r"\A[\s\ufeff]*(?:<\?xml\s[^>]*>)?")
_DECLARED_ENCODING = re.compile(rb"\s*<\?xml\s[^>]*encoding\s*=\s*[\"']([\w.-]+)")


def find_encoding(path: Path, given: str | None) -> tuple[str, bool]:
    """Return the encoding of a JSON or XML file, and whether it is a guess.

    A byte-order mark decides, and then the bytes being valid UTF-8, since editors save a file anew without changing
    its declaration. Next come the encoding that the user has `given`, and the one in the XML declaration.
    """
    with path.open("rb") as file:
        start = file.read(START_BYTES)
    if marked := marked_encoding(start):
        return marked, False
    try:
        with path.open(encoding="utf-8", newline="") as text:
            while text.read(BLOCK):
                pass
    except UnicodeError:
        stated = given or _declared_encoding(start)
        return stated or FALLBACK, stated is None
    return "utf-8", False


def text_blocks(path: Path, name: str, encoding: str) -> Iterator[str]:
    """Yield the text of a file in blocks, without its XML declaration, which would name the old encoding."""
    try:
        with path.open(encoding=encoding, errors="replace") as file:
            yield _DECLARATION.sub(lambda match: "\n" * match[0].count("\n"), file.read(BLOCK))
            while block := file.read(BLOCK):
                yield block
    except UnicodeError:
        raise InputError(
            Message("The text in {name} is not in {encoding}. Check [[encoding]].", name=name, encoding=encoding)
        ) from None


def write_as_utf8(path: Path, name: str, encoding: str, copy: Path) -> None:
    """Write the text of `path`, which is in `encoding`, to the file `copy` in UTF-8."""
    blocks = text_blocks(path, name, encoding)
    with copy.open("w", encoding="utf-8") as file:
        first = next(blocks)
        file.write('<?xml version="1.0" encoding="UTF-8"?>' + first if first.lstrip().startswith("<") else first)
        file.writelines(blocks)


def _declared_encoding(start: bytes) -> str | None:
    """Return the code page that an XML declaration names, or None if it names none, or a form of Unicode."""
    if (match := _DECLARED_ENCODING.match(start)) is None:
        return None
    try:
        codec = codecs.lookup(match[1].decode()).name
        "".encode(codec)  # This refuses codecs that are not for text.
    except (LookupError, UnicodeError):
        return None
    return None if codec.startswith("utf") else codec
