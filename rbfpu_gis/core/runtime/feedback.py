"""How a long job reports its progress and learns that it has been cancelled.

A job is made of named *steps*, each with a *weight* that follows the time it takes. A step may be split in turn::

    reading, fitting = feedback.split(reading=1, fitting=3)
    for path, step in reading.begin("Reading the inputs").each(paths):
        read(path, step)
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

from .errors import Cancelled

Item = TypeVar("Item")


@dataclass(frozen=True)
class Feedback:
    """The caller's callbacks, and the span of the whole job, from `start` to `stop`, that the current step fills.

    `progress` is given the fraction of the job that is done, from 0 to 1, and `announce` the title of each main step.
    Both are called on the calling thread only. `cancel` returns true if the job should stop, and may be called from
    any thread.
    """

    progress: Callable[[float], object] | None = None
    cancel: Callable[[], bool] | None = None
    announce: Callable[[str], object] | None = None
    start: float = 0.0
    stop: float = 1.0

    @property
    def quiet(self) -> Feedback:
        """The feedback for work that can be cancelled, but takes too little time to count as progress."""
        return Feedback(cancel=self.cancel)

    def check(self) -> None:
        """Raise `Cancelled` if the caller wants to stop."""
        if self.cancel is not None and self.cancel():
            raise Cancelled("The job was cancelled.")

    def begin(self, title: str) -> Feedback:
        """Tell the user that this step begins, and return it."""
        if self.announce is not None:
            self.announce(title)
        self.report(0.0)
        return self

    def report(self, fraction: float) -> None:
        """Report that `fraction` of this step is done. Raise `Cancelled` if the caller wants to stop."""
        self.check()
        if self.progress is not None:
            self.progress(self._fraction_of_job(fraction))

    def split(self, **weights: float) -> list[Feedback]:
        """Return the feedback for each of the named steps that make up this one. A step that is skipped weighs 0."""
        total, done, steps = sum(weights.values()) or 1.0, 0.0, []
        for weight in weights.values():
            steps.append(self._part(done / total, (done + weight) / total))
            done += weight
        return steps

    def each(self, items: Collection[Item]) -> Iterator[tuple[Item, Feedback]]:
        """Yield each of the `items` with the feedback for an equal part of this step."""
        for number, item in enumerate(items):
            yield item, self.share(number, len(items))

    def share(self, number: int, count: int) -> Feedback:
        """Return the feedback for one of `count` equal parts of this step. Parts beyond the last take no time."""
        return self._part(min(number, count) / count, min(number + 1, count) / count)

    def _part(self, start: float, stop: float) -> Feedback:
        """Return the feedback for a smaller step that runs from the fraction `start` to `stop` of this one."""
        return replace(self, start=self._fraction_of_job(start), stop=self._fraction_of_job(stop))

    def _fraction_of_job(self, fraction: float) -> float:
        """Convert a fraction of this step to a fraction of the whole job. Round-off never takes it past the step."""
        return self.stop if fraction >= 1 else min(self.stop, self.start + fraction * (self.stop - self.start))


#: The feedback of a caller who wants no progress and never cancels.
SILENT = Feedback()
