"""Runs the steps of a job that keeps its data in a temporary folder, in this process or on a Dask cluster.

A *call* is ``function(common, item, feedback)``. `common` is what many calls share, such as the index of a map. For a
cluster it is written to the folder once, so the calls themselves stay small.
"""

from __future__ import annotations

import math
import os
import pickle
import tempfile
import uuid
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from threading import Event
from typing import Any, TypeVar

from ..core.options import Options, RunOptions
from ..core.options.inputs import Input
from ..core.runtime.errors import Cancelled, RbfpuError
from ..core.runtime.feedback import Feedback
from ..core.runtime.parallel import thread_count
from ..core.runtime.staging import cannot_write
from ..core.runtime.staging_folder import StagingFolder, remove_leftovers
from ..io.files import as_path
from .cluster import Cluster, ClusterError
from .memory import release_freed_memory
from .sources import supporting_inputs, with_supporting

Result = TypeVar("Result")

#: The number of calls that run at once in this process. Two leave fewer cores idle during the steps that only one
#: thread can do. More would take more memory.
_CALLS_AT_ONCE = 2
#: Seconds between looks at whether the job was cancelled.
_POLL_INTERVAL = 0.1
#: The error message for a call that killed every worker that it was given to.
WORKERS_DIED = "Each worker that took it died, most likely for want of memory. Give the workers more."


@dataclass(frozen=True)
class Call:
    """One call of `function` for `item`. Its result is reported under `key`.

    A call that `uses_gdal` changes settings of the whole process, so without a cluster it runs on the calling thread.
    """

    key: Hashable
    function: Callable[[Any, Any, Feedback], Any]
    item: Any
    uses_gdal: bool = False


class Workers:
    """The workers of a `cluster` that all see the temporary `folder`, or without one the threads of this process."""

    def __init__(self, cluster: Cluster | None, folder: Path, threads: int | None) -> None:
        self.cluster, self.folder, self._threads = cluster, folder.absolute(), thread_count(threads)

    @classmethod
    def of(
        cls, cluster: Cluster | None, folder: Path, files: Iterable[Any], options: Options, feedback: Feedback
    ) -> Workers:
        """Return the workers of the `cluster` if they all see the `folder` and the `files`, and else this process."""
        paths = [path.absolute() for path in (folder, *filter(None, map(as_path, files))) if os.path.lexists(path)]
        is_shared = cluster is not None and all(cluster.on_every_worker(partial(_all_exist, paths), feedback))
        return cls(cluster if is_shared else None, folder, options.run.threads)

    def portable(self, options: Options) -> Options:
        """Return the options for the calls: `portable_options` for a cluster, and otherwise the same `options`."""
        return options if self.cluster is None else portable_options(options)

    def sharing_threads(self, options: Options, calls: int) -> Options:
        """Return the `options` with this process's threads divided among those of the `calls` that run at once.

        For a cluster they are returned unchanged.
        """
        if self.cluster is not None:
            return options
        return replace(options, run=RunOptions(threads=math.ceil(self._threads / min(_CALLS_AT_ONCE, max(1, calls)))))

    def map(
        self,
        function: Callable[[Any, Any, Feedback], Result],
        common: Any,
        items: Sequence[Any],
        feedback: Feedback,
        *,
        uses_gdal: bool = False,
    ) -> list[Result]:
        """Return the result of `function` for each of the `items`, in order, or raise the first error."""
        results: dict[Any, Result] = {}
        calls = deque(Call(number, function, item, uses_gdal) for number, item in enumerate(items))
        with closing(self.run(common, calls, feedback)) as finished:
            for number, result in finished:
                if isinstance(result, Exception):
                    raise result
                results[number] = result
                feedback.report(len(results) / len(items))
        return [results[number] for number in range(len(items))]

    def run(self, common: Any, calls: deque[Call], feedback: Feedback) -> Generator[tuple[Any, Any], None, None]:
        """Yield the key of each call as it ends, with its result or with the exception that it raised.

        The calls are taken from the left of the queue `calls`, to which the caller may add more meanwhile.
        """
        if self.cluster is None:
            yield from self._run_here(common, calls, feedback)
        elif calls:
            path = self.folder / f"common-{uuid.uuid4().hex}"
            path.write_bytes(pickle.dumps(common))
            yield from self.cluster.run(_RemoteCalls(calls, path), feedback, on_death=_died)

    def _run_here(self, common: Any, calls: deque[Call], feedback: Feedback) -> Iterator[tuple[Any, Any]]:
        has_ended, most = Event(), min(_CALLS_AT_ONCE, self._threads)
        quiet = Feedback(cancel=lambda: has_ended.is_set() or bool(feedback.cancel and feedback.cancel()))
        running: set[Future[tuple[Any, Any]]] = set()
        with ThreadPoolExecutor(most, thread_name_prefix="rbfpu") as pool:
            try:
                while calls or running:
                    feedback.check()
                    if calls and calls[0].uses_gdal:
                        yield _attempt(calls.popleft(), common, quiet)
                    elif calls and len(running) < most:
                        running.add(pool.submit(_attempt, calls.popleft(), common, quiet))
                    else:
                        finished, running = wait(running, _POLL_INTERVAL, FIRST_COMPLETED)
                        if finished:
                            release_freed_memory()
                        yield from (future.result() for future in finished)
            finally:
                has_ended.set()


@contextmanager
def scratch_folder(beside: Path | None) -> Iterator[Path]:
    """Yield a hidden folder `beside` an output, or else in the system's temporary folder, and remove it afterwards.

    Any such folder that a killed run left there is removed first.
    """
    beside = beside or Path(tempfile.gettempdir(), "rbfpu")
    remove_leftovers(beside)
    try:
        folder = StagingFolder(beside)
    except OSError as error:
        raise cannot_write(beside, error) from None
    try:
        yield folder.path
    finally:
        folder.remove()


def _attempt(call: Call, common: Any, feedback: Feedback) -> tuple[Any, Any]:
    """Return a call's key, and its result or the exception that it raised."""
    try:
        return call.key, call.function(common, call.item, feedback)
    except Cancelled:
        raise
    except Exception as error:
        return call.key, error


@dataclass(frozen=True)
class _RemoteCall:
    """A call as it is sent to a worker, which reads the call's shared argument from the file `common`.

    The file is removed when the job ends or is cancelled, which tells the worker to stop.
    """

    call: Call
    common: Path

    def __call__(self) -> tuple[Any, Any]:
        try:
            feedback = Feedback(cancel=lambda: not self.common.exists())
            feedback.check()
            return _attempt(self.call, _unpickled(self.common), feedback)
        except Cancelled:  # If the job still waits for this result, the file exists and the worker cannot see it.
            raise ClusterError(unseen(self.common.parent)) from None


@dataclass(frozen=True)
class _RemoteCalls:
    """Iterates over a queue of `calls`. Unlike a generator, it goes on if calls are added after it has run out."""

    calls: deque[Call]
    common: Path

    def __iter__(self) -> _RemoteCalls:
        return self

    def __next__(self) -> _RemoteCall:
        if not self.calls:
            raise StopIteration
        return _RemoteCall(self.calls.popleft(), self.common)


@lru_cache(maxsize=1)
def _unpickled(path: Path) -> Any:
    return pickle.loads(path.read_bytes())


def _died(task: Any) -> tuple[Any, Any]:
    return task.call.key, RbfpuError(WORKERS_DIED)


def _all_exist(paths: Sequence[Path]) -> bool:
    return all(map(os.path.lexists, paths))


def unseen(folder: Path) -> str:
    """Return the message for a worker that cannot see the temporary `folder` among the outputs."""
    return f"A worker cannot see {folder.parent}. All need the inputs and outputs at the same paths."


def portable_options(options: Options) -> Options:
    """The options with absolute paths, as workers have another working folder, and one thread per task by default."""
    options = with_supporting(options, [portable_input(item) for item in supporting_inputs(options)])
    return replace(
        options,
        read=replace(options.read, source_crs=_absolute(options.read.source_crs)),
        grid=replace(options.grid, **{key: _absolute(getattr(options.grid, key)) for key in ("like", "base", "crs")}),
        run=RunOptions(threads=options.run.threads or 1),
    )


def portable_input(item: Input) -> Input:
    """The input with absolute paths."""
    settings = item.settings | {"source_crs": _absolute(item.settings.get("source_crs"))}
    return Input(_absolute(item.source), role=item.role, **settings)


def _absolute(value: Any) -> Any:
    """The absolute path, if `value` names a file; or else `value` itself."""
    return path.absolute() if (path := as_path(value)) and os.path.lexists(path) else value
