"""The quickest way through a block of plain decimal numbers, as programs write them.

Most of the time of a general parser goes into rounding each number correctly. With the mark taken out, a number of
up to 15 digits is an exact integer and its scale an exact power of ten, so one division gives the same float.
"""

from __future__ import annotations

import re

import numpy as np

from .cells import SPACES

#: Integers below this are exact as floats.
EXACT = 2**53
#: Characters of a number, its separator included, that cannot overflow a 64-bit integer.
LONGEST = 19

_ROW = re.compile(rb"\n(?:-?\d+(?:\.\d+)? )*-?\d+(?:\.\d+)?\n")
_POWERS = np.array([float(10**exponent) for exponent in range(LONGEST)])


def parse_decimals(text: str, separator: str, mark: str) -> np.ndarray | None:
    """A row of values for each line, or None unless all lines are numbers such as -12.5 in the pattern of the first."""
    if not text.isascii():
        return None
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
    signs = np.flatnonzero(characters == ord("-"))
    if (characters[signs - 1] > ord(" ")).any() or (characters[signs + 1] < ord("0")).any():
        return None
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
