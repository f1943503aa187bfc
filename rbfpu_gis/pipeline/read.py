"""Reading the data of a job into memory, and the rule that says when it must go to disk instead.

A map that is too large for the memory is cut into *blocks*, which are fitted one at a time from temporary files.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from ..core.dem.update import ExistingTerrain
from ..core.geometry.features import Features, Polygon
from ..core.geometry.grid import Grid
from ..core.ingest.roles import polygon_role
from ..core.ingest.vertical import HeightSystem
from ..core.options import OUTPUTS, Options
from ..core.options.inputs import Input
from ..core.options.roles import FOOTPRINT, LINE_ROLES, NO_GROUND, POLYGON_ROLES, ROLES
from ..core.runtime.errors import InputError, LimitError
from ..core.runtime.feedback import Feedback
from ..core.runtime.memory import MEMORY_SHARE, installed_memory, stated_memory
from ..core.runtime.messages import Message
from ..core.runtime.notices import Notice
from ..core.screening.agreement import in_agreement
from .host import Inputs, Reference, Size
from .job import Job

#: The bytes that a job in memory takes for each point, and for each vertex of a line.
_POINT_BYTES, _VERTEX_BYTES = 200, 800
#: The bytes that it takes for each byte of a file whose points cannot be counted without reading it.
_FILE_BYTES = 10
#: The most bytes that a job takes in memory unless ``RBFPU_MEMORY`` allows more. Blocks are only a little slower.
_MAX_IN_MEMORY = 4e9
#: A job is refused if this fraction of its estimate does not fit. Points that get averaged need only that much.
_LEAST_SHARE = 0.5


@dataclass(frozen=True)
class MapData:
    """The data of one map, all in its `reference`.

    Attributes
    ----------
    layers
        Its points and lines, unless they are on disk.
    grid
        That of the option ``like`` or ``base``. Without one the data decide.
    notices
        Those from reading.
    polygon_roles
        The summary's entries for the inputs of the `lakes` and the `boundary`. In a fill, that is what is replaced.
    assumed_crs
        The CRS that an input without one was taken to have.
    """

    reference: Reference
    layers: tuple[Features, ...] = ()
    lakes: tuple[Polygon, ...] = ()
    boundary: tuple[Polygon, ...] = ()
    grid: Grid | None = None
    notices: tuple[Notice, ...] = ()
    polygon_roles: tuple[dict[str, Any], ...] = ()
    assumed_crs: Any = None


def read_map(job: Job, feedback: Feedback, into: Reference | None = None, only_start: bool = False) -> MapData:
    """Read all the inputs of a `job`. Their reference is `into`, or what the options ask for, or else their own.

    `only_start` is as for `Host.read`. Otherwise the heights of the inputs are checked against each other.
    """
    host, options = job.host, job.options
    of_lines, of_polygons = feedback.split(lines=9, polygons=1)
    grid, crs = host.asked_grid(options)
    into = into or Reference(crs)
    with ExitStack() as stack:
        base = (
            None
            if options.grid.base is None
            else stack.enter_context(host.open_dem(options.grid.base, "base", options))
        )
        if base is not None:
            heights = None if base.height_system == HeightSystem() else base.height_system
            into = Reference(crs or (None if base.is_in_degrees else base.crs), heights)
        inputs = [*job.inputs, *(item for item in job.supporting if item.role in LINE_ROLES)]
        found = Inputs((), into.crs, (), into.heights)
        if inputs or job.command != "fill":
            found = host.read(inputs, options, into, of_lines, only_start)
        reference = Reference(found.crs, found.heights)
        if base is not None and grid is None:
            grid_options = host.use_reference(reference, options).grid
            grid = ExistingTerrain(base, found.crs, host.systems).grid_for(grid_options)
    data = MapData(reference, found.layers, grid=grid, notices=found.notices, assumed_crs=found.assumed_crs)
    areas = [*(item for item in job.supporting if item.role in POLYGON_ROLES), *(options.grid.replace or ())]
    data = _with_polygons(data, areas, job, of_polygons)
    if only_start:
        return data
    require_ground((layer for layer in data.layers if not layer.is_supporting), data.notices)
    return with_agreeing_heights(data)


def require_ground(layers: Iterable[Features], notices: Iterable[Notice]) -> None:
    """Refuse a map whose main `layers` are all tiles without ground, as its `notices` then say."""
    if all(layer.role == FOOTPRINT for layer in layers):
        for notice in (notice for notice in notices if notice.code == NO_GROUND):
            raise InputError(notice.message)


def with_agreeing_heights(data: MapData) -> MapData:
    """Return the `data` without the heights that cannot be right, and without the corners of tiles that have none."""
    layers, lakes, notices = in_agreement([layer for layer in data.layers if layer.role != FOOTPRINT], data.lakes)
    return replace(data, layers=layers, lakes=lakes, notices=(*data.notices, *notices))


def _with_polygons(data: MapData, inputs: Sequence[Input], job: Job, feedback: Feedback) -> MapData:
    """Return the `data` with the lakes and the boundary that are read from the `inputs`."""
    polygons: dict[str, tuple[Polygon, ...]] = dict.fromkeys(POLYGON_ROLES, ())
    roles = []
    for (item, step), name in zip(feedback.each(inputs), job.host.names_in_messages(inputs), strict=True):
        found = job.host.read_polygons(item, job.options, data.reference, step)
        polygons[item.role] += found
        roles.append(polygon_role(name, item.role, found))
    return replace(data, lakes=polygons["lakes"], boundary=polygons["boundary"], polygon_roles=tuple(roles))


def estimate_size(job: Job) -> Size:
    """Estimate the size of the main inputs. Points of unwanted classes are discounted only if that could matter."""

    def estimate(is_rough: bool) -> Size:
        return sum((job.host.size_of(item, job.options, is_rough) for item in job.inputs), Size())

    size = estimate(is_rough=True)
    return estimate(is_rough=False) if _is_large(size) else size


def suits_blocks(job: Job, size: Size, roles: Collection[str], would_gain: bool) -> bool:
    """Return whether a map of this `size`, whose layers have these `roles`, is fitted in blocks and not in memory.

    It is if it is large. It also is if it `would_gain` from them in another way, and all that it is asked for is local.
    If it is too large for the memory and cannot be cut into blocks, `LimitError` is raised.
    """
    method = job.options.method.method
    if method != "auto":
        reason = Message("[[method {name}]] needs them all at once. Leave that out, or use fewer points.", name=method)
        require_memory_for(size, reason)
        return False
    return _is_large(size) or (would_gain and is_local(job.options, roles))


def is_local(options: Options, roles: Collection[str]) -> bool:
    """Return whether each cell depends only on the data near it, and each output can be made from some blocks alone."""
    asks_for_whole = options.terrain.drainage or options.grid.base is not None or options.grid.hull == "concave"
    has_whole_output = any(OUTPUTS[key].needs_every_block for key in options.output.wanted)
    return not (asks_for_whole or has_whole_output) and all(ROLES[role].is_local for role in roles)


def require_memory_for(size: Size, reason: str) -> None:
    """Refuse to hold data of this `size` at once if it clearly cannot fit. `reason` says why there are no blocks."""
    needed, memory = _bytes_for(replace(size, uncounted=0)), installed_memory()
    if memory is not None and _LEAST_SHARE * needed > memory:
        raise LimitError(
            Message(
                "About {count:,} points would need {needed:.3g} GB of memory, and there are {memory:.3g} GB. They "
                "could be worked through in blocks, but {reason}",
                count=int(float(f"{size.points + size.vertices:.2g}")),
                needed=needed / 1e9,
                memory=memory / 1e9,
                reason=reason,
            )
        )


def _bytes_for(size: Size) -> float:
    """Return about how much memory a job of this `size` takes."""
    return _POINT_BYTES * size.points + _VERTEX_BYTES * size.vertices + _FILE_BYTES * size.uncounted


def _is_large(size: Size) -> bool:
    """Return whether a job of this `size` would take so much memory that it is better done in blocks."""
    return _bytes_for(size) > min(
        stated_memory() or _MAX_IN_MEMORY, MEMORY_SHARE * (installed_memory() or float("inf"))
    )
