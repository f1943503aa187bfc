"""Progress and cancelling, as long work sees them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from .errors import Cancelled


@dataclass(frozen=True)
class Feedback:
    """The caller's callbacks, and the span of the whole job that the current step fills.

    `progress` gets the fraction done, from 0 to 1, on the calling thread only. `cancel` may be asked from any thread.
    """

    progress: Callable[[float], object] | None = None
    cancel: Callable[[], bool] | None = None
    start: float = 0.0
    stop: float = 1.0

    def check(self) -> None:
        """Raise `Cancelled` if the caller wants to stop."""
        if self.cancel is not None and self.cancel():
            raise Cancelled("The job was cancelled.")

    def report(self, fraction: float) -> None:
        """Say that `fraction` of this step is done, and stop here if asked to."""
        self.check()
        if self.progress is not None:
            self.progress(self._of_whole(fraction))

    def part(self, start: float, stop: float) -> Feedback:
        """The feedback for a step that runs from `start` to `stop` of this one."""
        return replace(self, start=self._of_whole(start), stop=self._of_whole(stop))

    def _of_whole(self, fraction: float) -> float:
        return self.start + fraction * (self.stop - self.start)


SILENT = Feedback()
