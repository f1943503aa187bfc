"""How accurate a reprojection is.

An *operation* is one of PROJ's ways from one CRS to another. Between two datums it is only as accurate as the datum
shift in it, and the best shifts need a *grid*, a file that may not be installed. If PROJ has no shift at all, it
silently uses a *ballpark* operation, which takes the two datums for one.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ..runtime.messages import Message
from ..runtime.notices import Caveat, Notice
from .datums import map_unit_length, share_datum
from .systems import WGS84, Area, C, Operation, Systems


def shift_caveats(
    name: str, source: C | None, target: C | None, points: np.ndarray, systems: Systems[C]
) -> tuple[Caveat, ...]:
    """Return a warning on the datum shift of the layer `name`, for cells that are finer than the shift's accuracy.

    `points` are a sample of the layer, in the CRS `source`. There is no warning if the layer needs no shift.
    """
    if source is None or target is None:
        return ()
    source, target = source.horizontal, target.horizontal
    if share_datum(source.projjson, target.projjson) or not systems.between(source, target):
        return ()
    points, lon_lat = _outermost(points, source, systems)
    if not len(points):
        return ()
    worst = max(systems.operations_used(source, target, points, lon_lat), key=lambda used: used.rank, default=None)
    if worst is None:
        return ()
    area = _area(lon_lat)
    grids = _better_grids(systems.operations(source, target, area), worst)
    if worst.is_ballpark and not grids:
        # PROJ lists no way through a third datum while a direct one exists anywhere, even far from the data.
        hub = systems.named(WGS84)
        for pair in ((source, hub), (hub, target)):
            grids += _better_grids(systems.operations(*pair, area), worst)
    if worst.is_ballpark:
        fault = "with no datum shift at all (PROJ's ballpark operation), so it may lie hundreds of metres off"
    elif worst.accuracy is None:
        fault = f"by a datum shift of unknown accuracy ({worst.name})"
    else:
        fault = f"by a datum shift whose accuracy of {worst.accuracy:g} m is coarser than a cell ({worst.name})"
    message = Message(
        "{name} was reprojected from {source} to {target} {fault}. {grids}To avoid the shift, give a [[crs]] on the "
        "input's own datum.",
        name=name,
        source=source,
        target=target,
        fault=fault,
        grids=grid_advice(grids),
    )
    cell = np.inf if worst.accuracy is None or worst.is_ballpark else worst.accuracy / map_unit_length(target.projjson)
    return (Caveat(Notice("datum_shift", message), cell),)


def missing_vertical_grids(source: C, target: C, points: np.ndarray, systems: Systems[C]) -> tuple[str, ...]:
    """Return the files that PROJ lacks for converting the heights of `points` from `source` to `target`."""
    lon_lat = _outermost(points, source, systems)[1]
    none = Operation("", None, is_ballpark=True)
    return _better_grids(systems.operations(source, target, _area(lon_lat)), none) if len(lon_lat) else ()


def grid_advice(grids: Sequence[str]) -> str:
    """Return a sentence, with a space after it, that names the missing `grids`; or nothing if there are none."""
    if not grids:
        return ""
    files = f"the grid {grids[0]}: put it" if len(grids) == 1 else f"the grids {' and '.join(grids)}: put them"
    return f"PROJ lacks {files} in PROJ's user folder. "


def _better_grids(operations: Iterable[Operation], used: Operation) -> tuple[str, ...]:
    """Return the missing files of the most accurate of the `operations` that lacks any and is better than `used`."""
    better = [operation for operation in operations if operation.missing_grids and operation.rank < used.rank]
    return min(better, key=lambda operation: operation.rank).missing_grids if better else ()


def _outermost(points: np.ndarray, crs: C, systems: Systems[C]) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and y of the outermost points and of one more, and their longitudes and latitudes.

    PROJ chooses an operation for each point, so data that leaves the area of a grid gets a worse one there.
    """
    xy = points[np.isfinite(points[:, :2]).all(axis=1), :2]
    xy = xy[np.unique([*xy.argmin(axis=0), *xy.argmax(axis=0), len(xy) // 2])] if len(xy) else xy
    transform = systems.between(crs, crs.geographic)
    lon_lat = transform(xy.copy()) if transform else xy.copy()
    on_earth = np.isfinite(lon_lat[:, 0]) & (np.abs(lon_lat[:, 1]) <= 90)
    xy, lon_lat = xy[on_earth], lon_lat[on_earth]
    lon_lat[:, 0] = (lon_lat[:, 0] + 180) % 360 - 180
    return xy, lon_lat


def _area(lon_lat: np.ndarray) -> Area:
    """Return the box around the points. West is greater than east if they lie across the antimeridian."""
    lon, lat = lon_lat.T
    west, east = (lon[lon > 0].min(), lon[lon < 0].max()) if np.ptp(lon) > 180 else (lon.min(), lon.max())
    return float(west), float(lat.min()), float(east), float(lat.max())
