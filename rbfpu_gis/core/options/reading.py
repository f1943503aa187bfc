"""Options that say how the inputs are read."""

from __future__ import annotations

import codecs
import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

from ..runtime.errors import OptionError
from .declare import invalid, option, require_choice, require_count, require_finite

#: The values of the option `decimal`.
DECIMAL_MARKS = ("point", "comma")


@dataclass(frozen=True)
class ReadOptions:
    """The options for reading files into features with heights. Values are checked and normalised on creation."""

    z_field: tuple[str, ...] = option(
        (),
        "field with the heights, or Z for the geometry's; repeatable: each layer uses the first that it has",
        action="append",
        metavar="NAME",
    )
    layer: tuple[str, ...] = option((), "layer or sheet to read; repeatable", action="append", metavar="NAME")
    where: str | None = option(None, "keep the features that match this SQL condition", metavar="SQL")
    columns: str | None = option(
        None,
        "column order of a table: xyz, yxz, pnezd, penzd, or the names or numbers of x, y and z, such as E,N,RL",
        needs=("a table",),
    )
    encoding: str | None = option(None, "text encoding of the inputs, such as cp1252", metavar="E")
    decimal: str | None = option(None, "decimal mark, where 1,234 can be read both ways", choices=DECIMAL_MARKS)
    source_crs: Any = option(
        None, "CRS of the inputs, where they state none or a wrong one; local for a site grid", metavar="CRS"
    )
    depth: bool = option(False, "the values are depths, positive down", action="store_true")
    z_scale: float = option(1.0, "multiply the heights by this, such as 0.3048 for feet", type=float, metavar="F")
    z_offset: float = option(
        0.0, "add this to the heights, after their sign and scale, in the DEM's unit", type=float, metavar="D"
    )
    nodata: tuple[float, ...] = option(
        (),
        "a value that means no height, besides usual ones like -9999; repeatable",
        action="append",
        type=float,
        metavar="V",
    )
    classes: Any = option(
        (), "LiDAR classes to use, such as 2,9, or all (default: ground)", needs=("a point cloud",), metavar="LIST"
    )
    band: int | None = option(
        None,
        "the band with the heights in an existing DEM, from 1 (default: the one that is named as a height)",
        needs=("an existing DEM",),
        type=int,
        metavar="N",
    )

    def __post_init__(self) -> None:
        for name in ("z_field", "layer"):
            object.__setattr__(self, name, _as_names(name, getattr(self, name)))
        if self.columns is not None and not isinstance(self.columns, str):
            object.__setattr__(self, "columns", ",".join(map(str, _as_tuple(self.columns))))
        if self.where is not None and not isinstance(self.where, str):
            raise invalid("where", f"must be an SQL condition, such as \"Layer = 'CONTOURS'\", not {self.where!r}.")
        if self.encoding is not None:
            _require_encoding(self.encoding)
        if self.decimal is not None:
            object.__setattr__(self, "decimal", {".": "point", ",": "comma"}.get(self.decimal, self.decimal))
            require_choice("decimal", self.decimal, DECIMAL_MARKS)
        if not isinstance(self.z_scale, Real) or not math.isfinite(self.z_scale) or self.z_scale == 0:
            raise invalid("z_scale", f"must be a number other than zero, not {self.z_scale!r}.")
        require_count("band", self.band)
        require_finite("z_offset", self.z_offset)
        try:
            object.__setattr__(self, "nodata", tuple(float(value) for value in _as_tuple(self.nodata)))
        except (TypeError, ValueError):
            raise invalid("nodata", f"must be one or more numbers, not {self.nodata!r}.") from None
        object.__setattr__(self, "classes", _parse_classes(self.classes))


def _as_tuple(value: Any) -> tuple[Any, ...]:
    """Return None, one value or several as a tuple. A string counts as one value."""
    if value is None:
        return ()
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


def _as_names(name: str, value: Any) -> tuple[str, ...]:
    """Return the value of the option `name` as a tuple of strings, or raise `OptionError` if any is not a name."""
    names = _as_tuple(value)
    if not all(isinstance(item, str) and item.strip() for item in names):
        raise invalid(name, f"must be one or more names, not {value!r}.")
    return names


def _require_encoding(encoding: str) -> None:
    """Raise `OptionError` unless Python knows `encoding` as a text encoding."""
    try:
        "".encode(codecs.lookup(encoding).name)  # also refuses codecs that are not for text, such as base64
    except (LookupError, TypeError):
        raise OptionError(f"There is no encoding {encoding!r}. Usual ones are utf-8, cp1252 and cp949.") from None


def _parse_classes(value: Any) -> tuple[int, ...] | str:
    """Return LiDAR class codes, given as text or as numbers, as a tuple of integers; or "all" for every class."""
    words = " ".join(map(str, _as_tuple(value))).replace(",", " ").lower().split()
    if words == ["all"]:
        return "all"
    if not all(word.isdecimal() and int(word) < 256 for word in words):
        raise invalid("classes", f"must be all, or numbers from 0 to 255 such as 2,9, not {value!r}.")
    return tuple(int(word) for word in words)
