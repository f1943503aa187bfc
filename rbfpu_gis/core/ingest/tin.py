"""Joining a TIN (triangulated irregular network) to the other data.

Inside the TIN the ground is its triangles, so other data there is left out. Its outer edges become breaklines, so that
the surface around meets it without a step.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..geometry.lines import Lines
from ..geometry.resample import densify
from ..geometry.triangles import MAX_CORNERS, Triangles
from ..runtime.errors import InputError
from ..runtime.notices import Notice, Place
from .dataset import Dataset
from .origins import Origins

#: Precision to which lines are cut at a TIN's edge, as a fraction of the TIN's extent.
_CUT_PRECISION = 1e-3


def with_tin(data: Dataset) -> tuple[Dataset, list[Notice]]:
    """Return the data with its faces joined to it as `Dataset.tin`, and a note on any other data inside the TIN."""
    if not len(data.faces):
        return data, []
    tin = _triangles(data)
    covered = ~np.isnan(tin.heights(data.points[:, :2]))
    origins, xyz = [data.point_origins[covered]], [data.points[covered]]
    extent = float(np.ptp(tin.box, axis=0).max())
    kept = []
    for lines in (data.contours, data.breaklines, data.breaklines_2d):
        outside, inside = split_by_tin(lines, tin)
        kept.append(data.merged(outside, extent) if len(inside) else lines)
        origins.append(inside.origins)
        xyz.append(inside.xyz[inside.first])
    contours, breaklines, breaklines_2d = kept
    if len(np.unique(contours.levels)) < 2:
        contours, breaklines = Lines.concatenate([]), Lines.concatenate([breaklines, contours])
    data = replace(
        data,
        points=data.points[~covered],
        point_origins=data.point_origins[~covered],
        contours=contours,
        breaklines=Lines.concatenate([breaklines, data.merged(tin.outer_edges(), extent)]),
        breaklines_2d=breaklines_2d,
        tin=tin,
    )
    return data, inside_tin_notice(data.origins, np.concatenate(origins), np.concatenate(xyz))


def inside_tin_notice(names: Origins, origins: np.ndarray, xyz: np.ndarray) -> list[Notice]:
    """Return a note on the features with these `origins`, which lie inside the TIN at `xyz`, if there are any."""
    unused, first = np.unique(origins, return_index=True)
    if not len(unused):
        return []
    return [inside_tin_note(names.places(unused, xyz[first]), len(unused))]


def inside_tin_note(places: Sequence[Place], count: int) -> Notice:
    """Return the note on so many features that lie inside the TIN, the first of them at the `places`."""
    message = f"Other data is not used where it lies inside the TIN. That affects {count:,} of the features."
    return Notice("inside_tin", message, places, count, warning=False)


def split_by_tin(lines: Lines, tin: Triangles) -> tuple[Lines, Lines]:
    """Return the parts of the `lines` that lie outside the TIN and those inside, with vertices added to cut them."""
    if not len(lines):
        return lines, lines
    (low, high), xy = tin.box, lines.xyz[:, :2]
    start, end = xy[lines.segments], xy[lines.segments + 1]
    near = ((np.maximum(start, end) >= low) & (np.minimum(start, end) <= high)).all(axis=1)
    # A line that is much longer than the TIN is cut less precisely, which bounds the number of vertices.
    step = _CUT_PRECISION * np.maximum((high - low).max(), lines.lengths / 10)
    lines = densify(lines, np.where(near, step, np.inf))
    inside = ~np.isnan(tin.heights(lines.xyz[:, :2]))
    inside = inside[lines.segments] | inside[lines.segments + 1]
    return lines.with_segments(~inside), lines.with_segments(inside)


def _triangles(data: Dataset) -> Triangles:
    """Return the triangles of the data's faces, or raise `InputError` if they are no TIN."""
    faces = data.faces
    largest = int(faces.sizes.argmax())
    label = data.origins.label(faces.origins[largest])
    if faces.sizes[largest] > MAX_CORNERS + 1:
        raise InputError(
            f"{label} has {faces.sizes[largest]:,} vertices, and a face of a TIN may have {MAX_CORNERS}. If it is an "
            "outline, give it the role breaklines."
        )
    tin = Triangles(faces)
    if not len(tin):
        raise InputError(
            f"No face of the TIN, such as {label}, has an area on the map. If it holds only the edges of the "
            "triangles, give it the role breaklines."
        )
    return tin
