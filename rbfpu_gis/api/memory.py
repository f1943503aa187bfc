"""Whether a raster fits in memory. The system grants more than it has, and kills the process that then uses it."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from ..core.geometry.grid import Grid
from ..core.runtime.errors import LimitError

#: The share of the memory that the arrays may fill. The rest is for the work, and for one copy by the caller.
MEMORY_SHARE = 0.5
#: Where Linux states a container's limit, by the version of its control groups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(grid: Grid, arrays: int, cure: str) -> None:
    """Refuse to hold this many float32 arrays of `grid` if they would crowd the machine."""
    needed, memory = 4 * arrays * grid.rows * grid.cols, installed_memory()
    if memory is not None and needed > MEMORY_SHARE * memory:
        raise LimitError(
            f"{grid.cols:,} x {grid.rows:,} cells need {needed / 1e9:.3g} GB in memory, and the limit is "
            f"{MEMORY_SHARE:.0%} of this machine's {memory / 1e9:.3g} GB. {cure}"
        )


def installed_memory() -> int | None:
    """Bytes; None on Windows, which refuses an allocation that it cannot back with a MemoryError of its own."""
    limits = []
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()))
    return min((limit for limit in limits if limit > 0), default=None)
