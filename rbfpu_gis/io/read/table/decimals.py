"""A fast parser for blocks of plain decimal numbers, as programs write them.

Most of the time of a general parser goes into rounding each number correctly. Without its decimal mark, a number of
up to 15 digits is an exact integer and its scale an exact power of ten, so one division gives the same float.

pandas parses faster, but a job on a table does not otherwise import it, and up to about two million rows that import
costs more time than it saves.
"""

from __future__ import annotations

import re

import numpy as np

from .cells import SPACES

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
