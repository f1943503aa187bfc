"""From whatever the user hands in to layers with heights in one CRS."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..engine.feedback import SILENT, Feedback
from ..options.reading import ReadOptions
from ..terrain.features import Features
from ..terrain.heights import RawLayer, read_heights, require_named_field
from ..terrain.notices import Notice
from .files import as_path, is_readable, kind_of, source_files
from .placing import Located, parse_target, place
from .source_layer import SourceLayer

if TYPE_CHECKING:
    from pyproj import CRS

__all__ = ["Inputs", "is_readable", "read_inputs", "source_files"]


@dataclass(frozen=True)
class Inputs:
    layers: tuple[Features, ...]
    crs: CRS | None
    notices: tuple[Notice, ...]


def read_inputs(sources: Any, options: ReadOptions, crs: Any = None, feedback: Feedback = SILENT) -> Inputs:
    found = []
    for source in sources if isinstance(sources, (list, tuple)) else [sources]:
        path = as_path(source)
        if path is None and hasattr(source, "geometry"):
            from .geometry import flatten

            xyz, sizes, owners = flatten(np.asarray(source.geometry))
            fields = {name: source[name].to_numpy() for name in source.columns if name != source.geometry.name}
            found.append(SourceLayer(RawLayer("frame", xyz, np.arange(len(source)), sizes, owners, fields), source.crs))
        elif path is None or kind_of(path) == "text":
            xyz = np.array(source, dtype=float) if path is None else np.loadtxt(path)
            found.append(SourceLayer(RawLayer(path.name if path else "array", xyz, np.arange(len(xyz)), z_name="z")))
        else:
            from .vector import read_vector

            found += read_vector(path, options)
    require_named_field([layer.raw for layer in found], options.z_field)
    located = [Located(read_heights(layer.raw, options), layer.crs) for layer in found]
    layers, target, notices = place(located, options, parse_target(crs))
    return Inputs(tuple(layers), target, tuple(notices))
