"""LAS and LAZ point clouds, in chunks, so that only the wanted classes are ever held."""

from __future__ import annotations

import struct
from pathlib import Path
from typing import Any

import laspy
import numpy as np

from ...core.ingest.heights import RawLayer
from ...core.options.inputs import InputOptions
from ...core.runtime.errors import InputError
from ...core.runtime.feedback import Feedback
from ...core.runtime.messages import Message
from ...core.runtime.notices import Notice
from .lidar_crs import header_crs
from .source_layer import SourceLayer
from .where import WhereError

#: Points unpacked at a time. More would take memory; fewer would leave LAZ's parallel decoder idle.
CHUNK = 500_000
#: The ASPRS classes of the ground: ground, model key point (in point formats 0 to 5), and the bed under water.
GROUND, KEY_POINT, BED = 2, 8, 40
UNCLASSIFIED, NOISE = (0, 1), (7, 18)
#: What laspy and its LAZ decoder raise on a damaged file.
_DAMAGE = (laspy.LaspyException, RuntimeError, ValueError, EOFError, struct.error, OverflowError)


def read_lidar(path: Path, name: str, options: InputOptions, feedback: Feedback) -> list[SourceLayer]:
    """Read the ground points, or the classes asked for. A cloud that was never classified is read whole."""
    if options.where is not None:
        raise WhereError(
            Message(
                "[[where]] does not apply to the point cloud {name}. Choose its points with [[classes]].", name=name
            )
        )
    header = _read(path, name, None, feedback)[0]
    everything = np.arange(256)
    if options.classes == "all":
        wanted = everything
    else:
        wanted = np.array(options.classes or (GROUND, BED, *([KEY_POINT] if header.point_format.id <= 5 else [])))
    _, xyz, ids, counts = _read(path, name, wanted, feedback)
    present = np.flatnonzero(counts)
    census = ", ".join(f"{code} ({counts[code]} points)" for code in present) or "none"
    message = f"{name}: {len(xyz)} of {counts.sum()} points are used" + ("." if options.classes else ", the ground.")
    notice = Notice("lidar_classes", message, count=len(xyz), warning=False)
    if not len(xyz) and not options.classes and np.isin(present, UNCLASSIFIED + NOISE).all():
        _, xyz, ids, _ = _read(path, name, np.array(UNCLASSIFIED), feedback)
        message = f"{name} is not classified, so all its points are used: trees and buildings will be in the DEM."
        notice = Notice("lidar_classes", message, count=len(xyz))
    if not len(xyz):
        sought = "of the classes asked for" if options.classes else "of the ground (class 2)"
        raise InputError(
            Message(
                "{name} has no points {sought}. Its classes are: {census}. Choose with [[classes]].",
                name=name,
                sought=sought,
                census=census,
            )
        )
    crs, unit, remarks = header_crs(header, name, required=options.source_crs is None)
    return [SourceLayer(RawLayer(name, xyz, ids, id_label="point", z_name="Z", unit=unit), crs, (notice, *remarks))]


def _read(
    path: Path, name: str, classes: np.ndarray | None, feedback: Feedback
) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray]:
    """The header, the points of `classes` and their indices, and the count of each class. None reads no points."""
    xyz, ids, counts = np.empty((0, 3)), np.empty(0, dtype=np.int64), np.zeros(256, dtype=np.int64)
    is_wanted = np.isin(np.arange(256), [] if classes is None else classes)
    try:
        with laspy.open(path) as reader:
            header = reader.header
            for chunk in reader.chunk_iterator(CHUNK) if classes is not None else ():
                codes = np.asarray(chunk.classification)
                rows = np.flatnonzero(is_wanted[codes] & ~np.asarray(chunk.withheld, dtype=bool))
                start = len(ids)
                xyz.resize((start + len(rows), 3), refcheck=False)
                ids.resize(len(xyz), refcheck=False)
                for axis, field in enumerate("XYZ"):
                    xyz[start:, axis] = chunk[field][rows] * header.scales[axis] + header.offsets[axis]
                ids[start:] = rows + counts.sum()
                counts += np.bincount(codes, minlength=256)
                feedback.report(counts.sum() / header.point_count)
    except _DAMAGE as error:
        raise InputError(f"{name} is cut short or damaged ({error}). Copy it again.") from None
    if classes is not None and counts.sum() != header.point_count:
        raise InputError(f"{name} is cut short: it announces {header.point_count} points and has {counts.sum()}.")
    return header, xyz, ids, counts
