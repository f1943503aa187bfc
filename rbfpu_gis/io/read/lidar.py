"""LAS and LAZ point clouds, in chunks, so that only the wanted classes are ever held."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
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
#: The number of runs of consecutive points, and their length, from which the share of the wanted classes is estimated.
_SAMPLED_RUNS, _SAMPLED_RUN = 4, 2000
#: What laspy and its LAZ decoder raise on a damaged file.
_DAMAGE = (laspy.LaspyException, RuntimeError, ValueError, EOFError, struct.error, OverflowError)


def read_lidar(path: Path, name: str, options: InputOptions, feedback: Feedback) -> list[SourceLayer]:
    """Read the ground points, or the classes asked for. A cloud that was never classified is read whole."""
    (layers,) = lidar_in_parts(path, name, options, feedback, math.inf)
    return layers


def lidar_in_parts(
    path: Path, name: str, options: InputOptions, feedback: Feedback, most: float
) -> Iterator[list[SourceLayer]]:
    """Yield what `read_lidar` returns, about `most` points at a time. The last part has the notices."""
    if options.where is not None:
        raise WhereError(
            Message(
                "[[where]] does not apply to the point cloud {name}. Choose its points with [[classes]].", name=name
            )
        )
    with _open(path, name) as reader:
        header = reader.header
    counts, used = np.zeros(256, dtype=np.int64), 0
    for is_unclassified in (False, True):
        wanted = np.array(UNCLASSIFIED) if is_unclassified else _wanted_classes(header, options)
        for xyz, ids, is_last in _read(path, name, wanted, most, counts, feedback):
            used += len(xyz)
            crs, unit, remarks = header_crs(header, name, required=options.source_crs is None)
            notices = (_classes_notice(name, used, counts, options, is_unclassified), *remarks) if is_last else ()
            yield [SourceLayer(RawLayer(name, xyz, ids, id_label="point", z_name="Z", unit=unit), crs, notices)]
        if used or options.classes or not np.isin(np.flatnonzero(counts), UNCLASSIFIED + NOISE).all():
            break
    if not used:
        raise InputError(
            Message(
                "{name} has no points {sought}. Its classes are: {census}. Choose with [[classes]].",
                name=name,
                sought="of the classes asked for" if options.classes else "of the ground (class 2)",
                census=", ".join(f"{code} ({counts[code]} points)" for code in np.flatnonzero(counts)) or "none",
            )
        )


def estimate_points(path: Path, options: InputOptions, is_rough: bool) -> int:
    """Return about how many points `read_lidar` would give, or if `is_rough` the most that it could."""
    with _open(path, path.name) as reader:
        count = reader.header.point_count
        if is_rough or not count:
            return int(count)
        codes = []
        for start in np.linspace(0, max(0, count - _SAMPLED_RUN), _SAMPLED_RUNS).astype(int).tolist():
            reader.seek(start)
            codes.append(np.asarray(reader.read_points(_SAMPLED_RUN).classification))
        sample = np.concatenate(codes)
        return round(
            count
            * (
                np.isin(sample, _wanted_classes(reader.header, options)).mean()
                or np.isin(sample, UNCLASSIFIED + NOISE).all()
            )
        )


def _wanted_classes(header: Any, options: InputOptions) -> np.ndarray:
    if options.classes == "all":
        return np.arange(256)
    return np.array(options.classes or (GROUND, BED, *([KEY_POINT] if header.point_format.id <= 5 else [])))


def _classes_notice(name: str, used: int, counts: np.ndarray, options: InputOptions, is_unclassified: bool) -> Notice:
    if is_unclassified:
        message = f"{name} is not classified, so all its points are used: trees and buildings will be in the DEM."
    else:
        message = f"{name}: {used} of {counts.sum()} points are used" + ("." if options.classes else ", the ground.")
    return Notice("lidar_classes", message, count=used, warning=is_unclassified)


@contextmanager
def _open(path: Path, name: str) -> Iterator[Any]:
    """Yield laspy's reader, and turn its errors into one that says that the file is damaged."""
    try:
        with laspy.open(path) as reader:
            yield reader
    except _DAMAGE as error:
        raise InputError(f"{name} is cut short or damaged ({error}). Copy it again.") from None


def _read(
    path: Path, name: str, classes: np.ndarray, most: float, counts: np.ndarray, feedback: Feedback
) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    """Yield the points of `classes`, about `most` at a time, with their indices and whether they are the last.

    No part is empty. `counts` (256,) is set to the number of points of each class that have been read.
    """
    xyz, ids = np.empty((0, 3)), np.empty(0, dtype=np.int64)
    is_wanted, counts[:] = np.isin(np.arange(256), classes), 0
    with _open(path, name) as reader:
        header = reader.header
        for chunk in reader.chunk_iterator(CHUNK):
            codes = np.asarray(chunk.classification)
            rows = np.flatnonzero(is_wanted[codes] & ~np.asarray(chunk.withheld, dtype=bool))
            if len(ids) >= most and len(rows):
                yield xyz, ids, False
                xyz, ids = np.empty((0, 3)), np.empty(0, dtype=np.int64)
            start = len(ids)
            xyz.resize((start + len(rows), 3), refcheck=False)
            ids.resize(len(xyz), refcheck=False)
            for axis, field in enumerate("XYZ"):
                xyz[start:, axis] = chunk[field][rows] * header.scales[axis] + header.offsets[axis]
            ids[start:] = rows + counts.sum()
            counts += np.bincount(codes, minlength=256)
            feedback.report(counts.sum() / header.point_count)
    if counts.sum() != header.point_count:
        raise InputError(f"{name} is cut short: it announces {header.point_count} points and has {counts.sum()}.")
    if len(ids):
        yield xyz, ids, True
