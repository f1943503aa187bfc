"""How a raster was made, for its tags and the report. Layers go by their names, since a source may hold a password."""

from __future__ import annotations

import math
from dataclasses import asdict
from typing import Any

from rbfpu_gis import __version__
from rbfpu_gis.core.dem.raster_format import provenance_tags
from rbfpu_gis.core.options import Options
from rbfpu_gis.core.options.fill import SHARED_WITH_FILL
from rbfpu_gis.core.options.inputs import MAIN_ROLES, input_record, names_by_role

from .request import Request

_SOFTWARE = f"rbfpu-gis {__version__} in QGIS"


def settings_of(request: Request, options: Options) -> dict[str, Any]:
    """Return every option that bears on the heights, by its keyword in Python, in JSON's types."""
    chosen = asdict(options.read) | asdict(options.terrain) | asdict(options.grid) | asdict(options.method)
    return chosen | {
        "z_field": ["Z"] if request.use_z else [item.field for item in request.sources.values() if item.field],
        "source_crs": "local" if request.local_grid else _text(request.source_crs),
        "crs": _text(request.target_crs),
        "z_range": options.terrain.z_range and [end if math.isfinite(end) else None for end in options.terrain.z_range],
        **{name.lower(): raster.name for name, raster in request.rasters.items()},
        **names_by_role([(record["role"], record["name"]) for record in _records(request)]),
    }


def tags_of(request: Request, options: Options) -> dict[str, str]:
    records = _records(request)
    names = [record["name"] for record in records if record["role"] in (*MAIN_ROLES, "breaklines")]
    return provenance_tags(_SOFTWARE, names, settings_of(request, options), records)


def fill_tags(request: Request, name: str) -> dict[str, str]:
    """Return the tags of the filled copy of the DEM called `name`."""
    chosen, records = settings_of(request, request.options), _records(request)
    kept = (*asdict(request.options.read), *SHARED_WITH_FILL, "extrapolate", "max_distance")
    settings = {key: chosen[key] for key in kept if key in chosen} | {"replace": chosen["boundary"]}
    guides = [record for record in records if record["role"] != "boundary"]
    names = [name, *(record["name"] for record in guides if record["role"] in MAIN_ROLES)]
    return provenance_tags(_SOFTWARE, names, settings, [{"name": name, "role": "auto"}, *guides])


def _records(request: Request) -> list[dict[str, Any]]:
    return [input_record(source.item, source.features.sourceName()) for source in request.sources.values()]


def _text(crs: Any) -> str | None:
    return None if crs is None else crs.authid() or crs.toProj()
