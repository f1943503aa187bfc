"""Ctrl-C, SIGTERM and a closed terminal all unwind the job, so that it removes its partial files."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

#: Seconds for which further signals are ignored, lest an impatient second Ctrl-C cut the cleaning up short.
GRACE = 3.0
_received: list[tuple[int, float]] = []


def was_interrupted() -> bool:
    """For the job's `cancel`: it stops the other threads, and the job itself if a library swallowed the interrupt."""
    return bool(_received)


def exit_status() -> int:
    """The shell's convention: 130 for Ctrl-C, 143 for SIGTERM."""
    return 128 + (_received[0][0] if _received else signal.SIGINT)


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise `KeyboardInterrupt` on any signal to stop that is not ignored, as nohup ignores SIGHUP."""
    names = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if threading.current_thread() is threading.main_thread() else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    before = {number: signal.signal(number, _stop) for number in numbers if signal.getsignal(number) != signal.SIG_IGN}
    try:
        yield
    finally:
        _received.clear()
        for number, handler in before.items():
            signal.signal(number, handler)


def _stop(number: int, _frame: object) -> None:
    if not _received or time.monotonic() - _received[-1][1] > GRACE:
        _received.append((number, time.monotonic()))
        raise KeyboardInterrupt
