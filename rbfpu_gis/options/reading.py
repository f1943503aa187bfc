"""Options that say how the inputs are read."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ._declare import option


@dataclass(frozen=True)
class ReadOptions:
    """How files become features with heights."""

    z_field: tuple[str, ...] = option(
        (), "field with the heights; repeatable: each layer uses the first that it has", action="append", metavar="NAME"
    )
    layer: tuple[str, ...] = option((), "layer or sheet to read; repeatable", action="append", metavar="NAME")
    where: str | None = option(None, "keep the features that match this SQL condition", metavar="SQL")
    columns: str | None = option(None, "column order of a table: xyz, yxz, pnezd, penzd or NAME,NAME,NAME")
    encoding: str | None = option(None, "text encoding of the inputs, such as cp1252", metavar="E")
    source_crs: Any = option(None, "CRS of the inputs, where they state none or a wrong one", metavar="CRS")
    depth: bool = option(False, "the values are depths, positive down", action="store_true")
    z_scale: float = option(1.0, "multiply the heights by this, such as 0.3048 for feet", type=float, metavar="F")
