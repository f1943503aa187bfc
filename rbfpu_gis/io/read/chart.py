"""S-57 nautical charts, whose soundings, depth contours and coastline describe the sea floor.

A chart's other objects are left out: their HEIGHT is that of a light, a mast or a tank.
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from ...core.ingest.heights import NoHeights
from ...core.ingest.heights.source import listed
from ...core.options.inputs import InputOptions
from ...core.runtime.feedback import Feedback
from ...core.runtime.messages import Message
from ...core.runtime.notices import Notice
from .gdal import open_dataset
from .source_layer import SourceLayer
from .vector import read_vector

#: How each object class that describes the sea floor is read. Depths are positive down.
SEA_FLOOR: dict[str, dict[str, Any]] = {
    "SOUNDG": {"role": "points", "z_field": ("Z",), "depth": True},
    "DEPCNT": {"role": "contours", "z_field": ("VALDCO",), "depth": True},
    "COALNE": {"role": "shoreline"},
}
#: How the object classes with a height or a depth are read that count only if --layer names them.
ON_REQUEST: dict[str, dict[str, Any]] = {
    "LNDELV": {"z_field": ("ELEVAT",), "depth": False},
    **{title: {"z_field": ("VALSOU",), "depth": True} for title in ("UWTROC", "OBSTRN", "WRECKS")},
}


def read_chart(path: Path, name: str, options: InputOptions, feedback: Feedback) -> list[SourceLayer]:
    """Read the object classes that --layer names, or else those of the sea floor that suit the input's role."""
    with open_dataset(path, name, None) as dataset:
        titles = dataset.titles()
    wanted = [title for title in SEA_FLOOR if title in titles and options.role in ("auto", SEA_FLOOR[title]["role"])]
    if not (options.layer or wanted):
        raise NoHeights(
            Message(
                "{name} has no soundings, depth contours or coastline to use. Choose among {titles} with [[layer]].",
                name=name,
                titles=listed(titles),
            )
        )
    layers = []
    for layer in read_vector(path, name, replace(options, layer=options.layer or tuple(wanted)), feedback):
        implied = (SEA_FLOOR | ON_REQUEST).get(layer.titles[0], {})
        # The input's own settings still overrule the format, but the job's flags are meant for other inputs.
        own = options.own | ({"role"} if options.role != "auto" else set())
        implied = {key: getattr(options, key) if key in own else value for key, value in implied.items()}
        layers.append(replace(layer, raw=replace(layer.raw, unit="m"), implied=implied))
    if layers and not options.layer:
        others = [title for title in titles if title not in wanted]
        message = Message(
            "{name} is a chart. Its depths become negative heights, from chart datum. It is read from {used}, and "
            "its {count} other layers are not used; [[layer]] chooses among them.",
            name=name,
            used=listed(wanted),
            count=len(others),
        )
        note = Notice("chart", message, count=len(others), warning=False)
        layers[0] = replace(layers[0], notices=(note, *layers[0].notices))
    return layers
