"""Whether a raster, or a job's data, fits in memory.

The system grants more than it has, and kills the process that then uses it.
"""

from __future__ import annotations

import ctypes
import math
import os
import sys
from contextlib import suppress
from pathlib import Path

from .errors import LimitError, OptionError

#: The share of the memory that the arrays may fill. The rest is for the work, and for one copy by the caller.
MEMORY_SHARE = 0.5
#: Where Linux states a container's limit, by the version of its control groups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(cols: int, rows: int, cell_bytes: int, cure: str, share: float = MEMORY_SHARE) -> None:
    """Refuse to hold a raster with so many bytes for each cell if it would take over this `share` of the memory."""
    needed, memory = cell_bytes * rows * cols, installed_memory()
    if memory is not None and needed > share * memory:
        raise LimitError(
            f"{cols:,} x {rows:,} cells need {needed / 1e9:.3g} GB in memory, and the limit is "
            f"{share:.0%} of this machine's {memory / 1e9:.3g} GB. " + cure
        )


def installed_memory() -> int | None:
    """The bytes that this process may have at most, which ``RBFPU_MEMORY`` can lower; None if that is unknown."""
    limits = [stated_memory(), _windows_memory() if sys.platform == "win32" else 0]
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()))
    return min((limit for limit in limits if limit > 0), default=None)


def release_freed_memory() -> None:
    """Hand freed memory back to the system, if the C library is glibc, which otherwise keeps it for each thread."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def stated_memory() -> int:
    """The bytes that ``RBFPU_MEMORY`` gives in GB, or 0 if it is not set."""
    text = os.environ.get("RBFPU_MEMORY", "").strip()
    with suppress(ValueError, OverflowError):
        if not text or float(text) > 0:
            return math.ceil(float(text or 0) * 1e9)
    raise OptionError(f"RBFPU_MEMORY must be a positive number of gigabytes, such as 4, not {text!r}.")


def _windows_memory() -> int:
    """The bytes of memory that Windows reports, or 0 if it does not."""
    kilobytes = ctypes.c_ulonglong(0)
    with suppress(AttributeError, OSError):
        getattr(ctypes, "windll").kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))  # noqa: B009 - only there
    return 1024 * kilobytes.value
