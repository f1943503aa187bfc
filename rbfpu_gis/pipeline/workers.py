"""Runs the steps of a job that keeps its data in a temporary folder, on this process's threads.

A *call* is ``function(common, item, feedback)``. `common` is what many calls share, such as the index of a map. The pip
package has a subclass that sends the same calls to a Dask cluster.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Generator, Hashable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from threading import Event
from typing import Any, TypeVar

from ..core.options import Options
from ..core.runtime.errors import Cancelled, RbfpuError
from ..core.runtime.feedback import Feedback
from ..core.runtime.memory import release_freed_memory
from ..core.runtime.parallel import thread_count
from .job import Job

Result = TypeVar("Result")

#: The number of calls that run at once in this process. Two leave fewer cores idle during the steps that only one
#: thread can do. More would take more memory.
_CALLS_AT_ONCE = 2
#: Seconds between looks at the progress, and at whether the job was cancelled.
_POLL_INTERVAL = 0.1


class WorkerDied(RbfpuError):
    """The result of a call that killed every worker that it was given to."""


@dataclass(frozen=True)
class Call:
    """One call of `function` for `item`. Its result is reported under `key`, and it has this `weight` in the progress.

    A call that `uses_host` may change settings of the whole process, so in this process it runs on the calling thread.
    """

    key: Hashable
    function: Callable[[Any, Any, Feedback], Any]
    item: Any
    uses_host: bool = False
    weight: float = 1.0

    def attempt(self, common: Any, feedback: Feedback) -> tuple[Hashable, Any]:
        """Make the call. Return its key, and its result or the exception that it raised."""
        try:
            return self.key, self.function(common, self.item, feedback)
        except Cancelled:
            raise
        except Exception as error:
            return self.key, error


class Workers:
    """So many `threads` of this process, which keep their temporary files in a `folder`."""

    #: Whether the calls run in other processes.
    is_remote = False

    def __init__(self, folder: Path, threads: int | None) -> None:
        self.folder, self._threads = folder.absolute(), thread_count(threads)

    def portable(self, job: Job) -> Job:
        """Return the `job` in the form in which a call can take it."""
        return job

    def sharing_threads(self, options: Options, calls: int) -> Options:
        """Return the `options` with the threads divided among those of the `calls` that run at once."""
        return options.changed(threads=math.ceil(self._threads / min(_CALLS_AT_ONCE, max(1, calls))))

    def map(
        self,
        function: Callable[[Any, Any, Feedback], Result],
        common: Any,
        items: Sequence[Any],
        feedback: Feedback,
        *,
        uses_host: bool = False,
    ) -> list[Result]:
        """Return the result of `function` for each of the `items`, in order, or raise the first error."""
        results: dict[Any, Result] = {}
        calls = deque(Call(number, function, item, uses_host) for number, item in enumerate(items))
        with closing(self.run(common, calls, feedback)) as finished:
            for number, result in finished:
                if isinstance(result, Exception):
                    raise result
                results[number] = result
        return [results[number] for number in range(len(items))]

    def each(self, function: Callable[[Any], Result], items: Sequence[Any], feedback: Feedback) -> list[Result]:
        """Return what `map` does, for a `function` that takes only an item, and is too quick to need feedback."""
        return self.map(_apply_to, function, items, feedback)

    def call(
        self, function: Callable[..., Result], *arguments: Any, feedback: Feedback, uses_host: bool = False
    ) -> Result:
        """Return ``function(*arguments, feedback)`` from one worker."""
        return self.map(_apply, None, [partial(function, *arguments)], feedback, uses_host=uses_host)[0]

    def run(self, common: Any, calls: deque[Call], feedback: Feedback) -> Generator[tuple[Any, Any], None, None]:
        """Yield the key of each call as it ends, with its result or with the exception that it raised.

        The calls are taken from the left of the queue `calls`. The caller may add more meanwhile, which do not count
        towards the progress.
        """
        progress = _Progress(calls, feedback)
        with closing(self._results(common, calls, progress, feedback)) as results:
            for key, result in results:
                progress.finish(key)
                yield key, result
                progress.report()

    def _results(
        self, common: Any, calls: deque[Call], progress: _Progress, feedback: Feedback
    ) -> Generator[tuple[Any, Any], None, None]:
        """Yield what `run` does, and keep the `progress` of the calls that are running."""
        has_ended, most = Event(), min(_CALLS_AT_ONCE, self._threads)

        def should_stop() -> bool:
            return has_ended.is_set() or bool(feedback.cancel and feedback.cancel())

        running: set[Future[tuple[Any, Any]]] = set()
        with ThreadPoolExecutor(most, thread_name_prefix="rbfpu") as pool:
            try:
                while calls or running:
                    feedback.check()
                    if calls and calls[0].uses_host:
                        call = calls.popleft()
                        yield call.attempt(common, Feedback(partial(progress.note_and_report, call.key), should_stop))
                    elif calls and len(running) < most:
                        call = calls.popleft()
                        own = Feedback(partial(progress.note, call.key), should_stop)
                        running.add(pool.submit(call.attempt, common, own))
                    else:
                        finished, running = wait(running, _POLL_INTERVAL, FIRST_COMPLETED)
                        if finished:
                            release_freed_memory()
                        yield from (future.result() for future in finished)
                        progress.report()
            finally:
                has_ended.set()


class _Progress:
    """How much of some `calls` is done. Any thread may note its share, and the calling thread reports the sum."""

    def __init__(self, calls: Sequence[Call], feedback: Feedback) -> None:
        self._weights, self._feedback = {call.key: call.weight for call in calls}, feedback
        self._total, self._finished, self._reported = sum(self._weights.values()) or 1.0, 0.0, 0.0
        self._running: dict[Hashable, float] = {}

    def note(self, key: Hashable, fraction: float) -> None:
        self._running[key] = fraction * self._weights.get(key, 0.0)

    def note_and_report(self, key: Hashable, fraction: float) -> None:
        self.note(key, fraction)
        self.report()

    def finish(self, key: Hashable) -> None:
        self._running.pop(key, None)
        self._finished += self._weights.get(key, 0.0)

    def report(self) -> None:
        self._reported = max(self._reported, (self._finished + sum(self._running.copy().values())) / self._total)
        self._feedback.report(self._reported)


def _apply(common: None, function: Callable[[Feedback], Result], feedback: Feedback) -> Result:
    return function(feedback)


def _apply_to(function: Callable[[Any], Result], item: Any, feedback: Feedback) -> Result:
    return function(item)
