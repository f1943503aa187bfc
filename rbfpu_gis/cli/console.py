"""What the command shows: progress, notices and summaries on standard error, JSON on standard output."""

from __future__ import annotations

import argparse
import json
import logging
import re
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from ..api.keywords import log
from ..core.runtime.feedback import Feedback
from ..core.runtime.notices import Notice
from ..pipeline.job import plain

#: Seconds before a bar appears, so that a quick job does not flicker.
BAR_DELAY = 0.5
#: Seconds between lines of progress where standard error is a file, which a bar would fill with redraws.
LINE_INTERVAL = 10.0
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """`text` without the control characters by which a name from a file could redraw the terminal."""
    return _CONTROLS.sub("?", text)


class Console:
    """A command's output, as --quiet and --json want it. Inside ``with``, Python's warnings are shown here too."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.quiet, self.wants_json = arguments.quiet, arguments.json
        self.feedback = Feedback(self.progress, was_interrupted, self.begin)
        self._step = ""
        self._bar: Any = None
        self._last_shown = time.monotonic()
        self._stack = ExitStack()

    def __enter__(self) -> Console:
        self._stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda message, *_, **__: self.warn(str(message))
        handler = _LogHandler(self)
        log.addHandler(handler)
        self._stack.callback(log.removeHandler, handler)
        return self

    def __exit__(self, *_: object) -> None:
        self._close_bar()
        self._stack.close()

    def begin(self, title: str) -> None:
        """Name the step that the progress shows from now on."""
        self._step = title
        if self._bar is not None:
            self._bar.set_description_str(title)

    def progress(self, fraction: float) -> None:
        if self.quiet:
            return
        waited = time.monotonic() - self._last_shown
        if self._bar is not None:
            self._bar.update(fraction - self._bar.n)
        elif not sys.stderr.isatty():
            if waited >= LINE_INTERVAL:
                self._last_shown += waited
                self.say(f"{self._step}: {fraction:.0%} done")
        elif waited >= BAR_DELAY:
            from tqdm import tqdm

            layout = "{percentage:3.0f}% |{bar}| {remaining} left  {desc}"
            self._bar = tqdm(
                desc=self._step, total=1.0, initial=fraction, bar_format=layout, leave=False, miniters=0, smoothing=0.05
            )

    def notices(self, notices: Iterable[Notice]) -> None:
        for notice in notices:
            if notice.warning:
                self.warn(str(notice))
            else:
                self.say(f"note: {notice}")

    def warn(self, text: str) -> None:
        self.write(f"warning: {text}")

    def say(self, text: str) -> None:
        """Show `text`, unless --quiet."""
        if not self.quiet:
            self.write(text)

    def write(self, text: str) -> None:
        """Show `text`, even with --quiet."""
        with suppress(OSError):  # a closed pipe is no reason to lose the job
            if self._bar is not None:
                self._bar.write(printable(text), file=sys.stderr)
            else:
                print(printable(text), file=sys.stderr)

    def finish(self, summary: Any, text: str) -> None:
        """End with `summary` as JSON if that was asked for, or else with `text`."""
        self._close_bar()
        if self.wants_json:
            print(json.dumps(plain(summary), indent=2, allow_nan=False), flush=True)
        else:
            self.say(text)

    def _close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


class _LogHandler(logging.Handler):
    """Shows the warnings that the package logs, which are about the run and not the data."""

    def __init__(self, console: Console) -> None:
        super().__init__(logging.WARNING)
        self.console = console

    def emit(self, record: logging.LogRecord) -> None:
        self.console.warn(record.getMessage())


# Ctrl-C, SIGTERM and a closed terminal all unwind the job, so that it removes its partial files.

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
