"""Vector files, through GDAL."""

from __future__ import annotations

from pathlib import Path

import pyogrio
import shapely

from ..options.reading import ReadOptions
from ..terrain.heights import RawLayer
from .crs import stated_crs
from .geometry import flatten
from .source_layer import SourceLayer


def read_vector(path: Path, options: ReadOptions) -> list[SourceLayer]:
    extra = {"WRITE_GFS": "NO"} if path.suffix.lower() == ".gml" else {}
    titles = [None] if not extra else [0, 1]
    layers = []
    for title in titles:
        meta, ids, wkb, columns = pyogrio.raw.read(
            path, layer=title, encoding=options.encoding, where=options.where, return_fids=True, **extra
        )
        xyz, sizes, owners = flatten(shapely.from_wkb(wkb))
        raw = RawLayer(path.name, xyz, ids, sizes, owners, dict(zip(meta["fields"], columns, strict=True)))
        layers.append(SourceLayer(raw, stated_crs(meta["crs"], path.name)))
    return layers
