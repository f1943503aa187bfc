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
#: Where Linux lists the control groups of this process, and where their folders lie.
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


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
    for file in _limit_files():
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min((limit for limit in limits if limit > 0), default=None)


def _limit_files() -> list[Path]:
    """Return where a container, Slurm or systemd may state a limit: in the process's control group, or one above."""
    groups = {Path()}
    with suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own = Path(name.lstrip("/"))
                groups |= {own, *own.parents}
    version_2 = [_GROUPS / group / "memory.max" for group in groups]
    return version_2 + [_GROUPS / "memory" / group / "memory.limit_in_bytes" for group in groups]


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
