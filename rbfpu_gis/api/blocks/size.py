"""How much memory a job would take, and whether it can be done block by block instead."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from ...core.options import Options
from ...core.options.inputs import Input, options_for
from ...core.runtime.errors import LimitError
from ...core.runtime.messages import Message
from ...io.files import as_path, kind_of, source_files
from ...io.read.inputs import is_divisible
from ..memory import MEMORY_SHARE, installed_memory, stated_memory

#: The bytes that a job in memory takes for each point, and for each vertex of a line.
_POINT_BYTES, _VERTEX_BYTES = 200, 800
#: The bytes that it takes for each byte of a file whose points cannot be counted without reading it.
_FILE_BYTES = 10
#: The most bytes that a job takes in memory unless ``RBFPU_MEMORY`` allows more. Blocks are only a little slower.
_MAX_IN_MEMORY = 4e9
#: A job is refused if this fraction of its estimate does not fit. Points that get averaged need only that much.
_LEAST_SHARE = 0.5
#: The least number of points that a cluster's workers read for themselves. Fewer are sent to them, tile by tile.
_MIN_POINTS_FOR_CLUSTER = 400_000
#: The roles that are traced or measured across the whole map, and so cannot be cut into blocks.
WHOLE_MAP_ROLES = ("streams", "sinks", "shoreline", "tin")


def whole_map_option(options: Options) -> Message | None:
    """Return an option that needs all the data in memory at once, or None if the job can be done in blocks."""
    terrain, grid, output = options.terrain, options.grid, options.output
    wanted = [
        (terrain.drainage, Message("[[drainage]]")),
        (terrain.streams, Message("[[streams]]")),
        (terrain.sinks, Message("[[sinks]]")),
        (terrain.shoreline, Message("[[shoreline]]")),
        (grid.base is not None, Message("[[base]]")),
        (grid.hull == "concave", Message("[[hull concave]]")),
        (options.method.method != "auto", Message("[[method {name}]]", name=options.method.method)),
        (output.patches, Message("[[patches]]")),
        (output.residuals, Message("[[residuals]]")),
        (output.report, Message("[[report]]")),
    ]
    return next((option for is_given, option in wanted if is_given), None)


@dataclass(frozen=True)
class Size:
    """A job's size, as far as it can be told without reading the inputs.

    `points` are those of its point clouds and text tables, and `other_bytes` is the size of its other files.
    """

    points: int
    other_bytes: int

    @classmethod
    def of(cls, inputs: Sequence[Input], options: Options) -> Size:
        """Estimate the size of the `inputs`. Points of unwanted classes are discounted only if that could matter."""
        size = cls._estimate(inputs, options, is_rough=True)
        return cls._estimate(inputs, options, is_rough=False) if size.is_large else size

    @classmethod
    def _estimate(cls, inputs: Sequence[Input], options: Options, is_rough: bool) -> Size:
        points = other_bytes = 0
        for item, path in zip(inputs, map(as_path, inputs), strict=True):
            with suppress(OSError, ValueError):  # The reader says what is wrong with it.
                if path is None:
                    continue
                if not (path.is_file() and is_divisible(path)):
                    other_bytes += sum(file.stat().st_size for file in source_files(path) if file.is_file())
                elif kind_of(path) == "lidar":
                    from ...io.read.lidar import estimate_points

                    points += estimate_points(path, options_for(item, options.read), is_rough)
                elif options_for(item, options.read).where is None:
                    from ...io.read.table.text import estimate_rows

                    points += estimate_rows(path)
                else:
                    other_bytes += path.stat().st_size
        return cls(points, other_bytes)

    @property
    def is_large(self) -> bool:
        """Whether the job would take so much memory that it is better done in blocks."""
        return is_large(bytes_for(self.points) + _FILE_BYTES * self.other_bytes)


def suits_blocks(inputs: Sequence[Input], options: Options, size: Size) -> bool:
    """Return whether a single DEM of this `size` is to be tried in blocks.

    If it needs to be but cannot, raise `LimitError`.
    """
    obstacle = whole_map_option(options) or (None if all(map(as_path, inputs)) else "an input that is not a file")
    if obstacle is not None:
        require_memory_for_data(size.points, 0, needs_whole_map(obstacle))
        return False
    return size.is_large or (options.run.scheduler is not None and size.points > _MIN_POINTS_FOR_CLUSTER)


def bytes_for(points: int, vertices: int = 0) -> float:
    """Return about how much memory a job takes for so many `points`, and so many `vertices` of lines."""
    return _POINT_BYTES * points + _VERTEX_BYTES * vertices


def is_large(needed: float) -> bool:
    """Return whether a job that would take so many bytes in memory is better done in blocks."""
    return needed > min(stated_memory() or _MAX_IN_MEMORY, MEMORY_SHARE * (installed_memory() or float("inf")))


def require_memory_for_data(points: int, vertices: int, reason: str) -> None:
    """Refuse to hold so many `points` and `vertices` of lines at once if they cannot fit.

    `reason` ends the message, and says why the job cannot be done in blocks.
    """
    needed, memory = bytes_for(points, vertices), installed_memory()
    if memory is not None and _LEAST_SHARE * needed > memory:
        raise LimitError(
            Message(
                "About {count:,} points would need {needed:.3g} GB of memory, and there are {memory:.3g} GB. They "
                "could be worked through in blocks, but {reason}",
                count=int(float(f"{points + vertices:.2g}")),
                needed=needed / 1e9,
                memory=memory / 1e9,
                reason=reason,
            )
        )


def needs_whole_map(what: str) -> str:
    """Return the `reason` for refusing a job in which `what`, an option or a kind of data, rules out blocks."""
    return Message("{what} needs them all at once. Leave that out, or make the DEM from fewer points.", what=what)
