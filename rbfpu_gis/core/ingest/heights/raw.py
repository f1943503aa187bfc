"""A layer as a reader found it, before anything is decided about its heights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class RawLayer:
    """The vertices and the attributes of one layer. A part is one point, one line or one ring of a polygon.

    Attributes
    ----------
    name
        The layer's name in messages.
    xyz : (n, 3) float64
        The vertices of all parts, one part after another, with NaN where there is no Z.
    ids : (features,) int
        The id or row number of every feature, those without geometry included.
    sizes : (parts,) int, or None if every part is a point
        The number of vertices of each part: 1 for a point.
    owners : (parts,) int, or None if every feature is exactly one part
        For each part, the position of its feature in `ids`.
    fields
        For each field's name, an array or list with a value per feature: a number, text, or None for a null.
    id_label
        What an id is called: "feature", "row" or "point".
    z_name
        If the third column of `xyz` is known to hold the heights, as in a table, what it is called there.
    unit
        The vertical unit, such as "m" or "ft", if the file states one apart from its CRS.
    cad
        Whether the layer is a CAD drawing, where an entity that was drawn without a height lies at Z = 0.
    guessed_encoding
        Whether the encoding of the fields' names had to be guessed, as in a shapefile without a .cpg.
    kinds : (parts,) int, or None if the layer has no polygons
        `OPEN`, `OUTLINE` or `HOLE` for each part. A hole follows its outline.
    errors : (features,) float64, or None
        The standard error that the user stated for each feature, in the DEM's height unit, or NaN.
    """

    name: str
    xyz: np.ndarray
    ids: np.ndarray
    sizes: np.ndarray | None = None
    owners: np.ndarray | None = None
    fields: Mapping[str, Any] = field(default_factory=dict)
    id_label: str = "feature"
    z_name: str | None = None
    unit: str | None = None
    cad: bool = False
    guessed_encoding: bool = False
    kinds: np.ndarray | None = None
    errors: np.ndarray | None = None

    def per_vertex(self, values: np.ndarray) -> np.ndarray:
        """Given one value for each feature, return the value of each vertex's feature."""
        per_part = values if self.owners is None else values[self.owners]
        return per_part if self.sizes is None else np.repeat(per_part, self.sizes)

    def with_parts(self, keep: np.ndarray) -> RawLayer:
        """Return a copy with only the parts marked in `keep`, and only the features to which they belong."""
        owners = np.flatnonzero(keep) if self.owners is None else self.owners[keep]
        features, owners = np.unique(owners, return_inverse=True)
        sizes = None if self.sizes is None or (self.sizes[keep] == 1).all() else self.sizes[keep]
        return replace(
            self,
            xyz=self.xyz[keep if self.sizes is None else np.repeat(keep, self.sizes)],
            ids=self.ids[features],
            sizes=sizes,
            owners=owners,
            fields={name: np.asarray(values)[features] for name, values in self.fields.items()},
            kinds=self.kinds[keep] if self.kinds is not None and self.kinds[keep].any() else None,
            errors=None if self.errors is None else self.errors[features],
        )
