"""How a long job reports its progress and learns that it has been cancelled."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from .errors import Cancelled


@dataclass(frozen=True)
class Feedback:
    """The caller's callbacks, and the span of the whole job, from `start` to `stop`, that the current step fills.

    `progress` is given the fraction of the job that is done, from 0 to 1, on the calling thread only. `cancel` returns
    true if the job should stop, and may be called from any thread.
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
        """Report that `fraction` of this step is done. Raise `Cancelled` if the caller wants to stop."""
        self.check()
        if self.progress is not None:
            self.progress(self._fraction_of_job(fraction))

    def part(self, start: float, stop: float) -> Feedback:
        """Return the feedback for a smaller step that runs from the fraction `start` to `stop` of this one."""
        return replace(self, start=self._fraction_of_job(start), stop=self._fraction_of_job(stop))

    def _fraction_of_job(self, fraction: float) -> float:
        """Convert a fraction of this step to a fraction of the whole job."""
        return self.start + fraction * (self.stop - self.start)


#: The feedback of a caller who wants no progress and never cancels.
SILENT = Feedback()
