"""Work on a Dask cluster. Dask is an optional extra, imported only when there is a scheduler.

A *task* is what is sent to a worker. It is a tile with its own data, or a call of `pipeline.workers`, which reads its
data from a folder that all the workers must see.
"""

from __future__ import annotations

import os
import pickle
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, TypeVar

from .. import __version__
from ..core.options import Options
from ..core.options.inputs import Input
from ..core.runtime.errors import Cancelled, OptionError, RbfpuError, RunError
from ..core.runtime.feedback import Feedback
from ..io.files import as_path
from ..pipeline.job import Job
from ..pipeline.workers import Call, WorkerDied, Workers
from .host import FileHost, everything_read
from .keywords import log

Result = TypeVar("Result")

#: Seconds to wait for the scheduler to answer.
CONNECT_TIMEOUT = 10.0
#: Seconds without any worker before the user is told, and before the job gives up. A job queue can take minutes.
NO_WORKER_NOTICE, NO_WORKER_TIMEOUT = 5.0, 600.0
#: Tasks in flight per worker thread: one to run and one on its way. More only holds more data on the scheduler.
TASKS_PER_THREAD = 2
#: Seconds between looks at the tasks (Dask's own `wait` needs a default client), and between counts of the workers.
POLL_INTERVAL, COUNT_INTERVAL = 0.01, 2.0


class Cluster:
    """Runs calls on a client's workers."""

    def __init__(self, client: Any) -> None:
        self._client, self._address = client, client.scheduler.address
        self._threads, self._counted_at = 0, -COUNT_INTERVAL
        self._had_workers_at, self._has_warned = time.monotonic(), False

    def run(
        self,
        tasks: Iterable[Callable[[], Result]],
        feedback: Feedback,
        on_death: Callable[[Callable[[], Result]], Result] | None = None,
    ) -> Generator[Result, None, None]:
        """Yield the results of `tasks` as they finish, taking no more tasks at a time than keep the workers busy.

        A task's data travels inside it, not by ``scatter``, so the scheduler can hand it to another worker when one
        dies. `on_death` gives the result of a task that killed every worker that it was given to.
        """
        from distributed import KilledWorker

        tasks = iter(tasks)
        pending: dict[Any, Callable[[], Result]] = {}
        self._had_workers_at = time.monotonic()
        try:
            while True:
                feedback.check()
                with self._reporting_lost_connection():
                    room = TASKS_PER_THREAD * max(1, self._count_threads())
                while len(pending) < room and (task := next(tasks, None)) is not None:
                    with self._reporting_lost_connection():
                        pending[self._submit(task)] = task
                if not pending:
                    return
                finished = [future for future in pending if future.done()]
                if not finished:
                    time.sleep(POLL_INTERVAL)
                for future in finished:
                    task = pending.pop(future)
                    try:
                        with self._reporting_lost_connection():
                            result = future.result()
                    except KilledWorker:
                        if on_death is None:
                            raise RbfpuError(
                                "Each worker that took one of the tiles died. Give the workers more memory or fewer "
                                "threads; their logs tell more."
                            ) from None
                        result = on_death(task)
                    future.release()
                    yield result
        finally:
            for future in pending:
                future.release()

    def on_every_worker(self, task: Callable[[], Result], feedback: Feedback) -> list[Result]:
        """Wait until there is a worker, and return the result of a quick `task` on each."""
        first = list(self.run([task], feedback))
        with self._reporting_lost_connection():
            results = self._client.run(_call, __version__, pickle.dumps(task), on_error="ignore")
        return [*first, *results.values()]

    def _submit(self, task: Callable[[], Any]) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # on purpose: see `run`
            # Pickled here, the task is opaque bytes that Dask neither searches for keys nor unpacks on the scheduler.
            return self._client.submit(_call, __version__, pickle.dumps(task), key=f"rbfpu-{uuid.uuid4().hex}")

    def _count_threads(self) -> int:
        now = time.monotonic()
        if now - self._counted_at >= COUNT_INTERVAL:
            self._threads, self._counted_at = sum(self._client.nthreads().values()), now
        if self._threads:
            self._had_workers_at, self._has_warned = now, False
        elif now - self._had_workers_at > NO_WORKER_TIMEOUT:
            raise RunError(
                f"The scheduler at {self._address} has had no worker for {NO_WORKER_TIMEOUT:g} s. "
                f"Start some with: dask worker {self._address}"
            )
        elif now - self._had_workers_at > NO_WORKER_NOTICE and not self._has_warned:
            self._has_warned = True
            log.warning("The scheduler at %s has no worker. Waiting for one.", self._address)
        return self._threads

    @contextmanager
    def _reporting_lost_connection(self) -> Iterator[None]:
        try:
            yield
        except RbfpuError:
            raise
        except Exception as error:
            if not isinstance(error, (OSError, CancelledError)) and self._client.status == "running":
                raise
            raise RunError(
                f"The connection to the scheduler at {self._address} was lost. Restart it, and run the job again."
            ) from None


class ClusterWorkers(Workers):
    """The workers of a `cluster`, which all see the temporary `folder`."""

    is_remote = True

    def __init__(self, cluster: Cluster, folder: Path) -> None:
        super().__init__(folder, 1)
        self._cluster = cluster

    def portable(self, job: Job) -> Job:
        """Return the job with absolute paths, as workers have another working folder, and one thread by default."""
        values = job.options.values
        paths = {key: _absolute(values[key]) for key in ("source_crs", "like", "base", "crs")}
        job = job.changed(**paths, threads=job.options.run.threads or 1, scheduler=None)
        job = job.with_supporting([_portable_input(item) for item in job.supporting])
        return replace(job, inputs=tuple(map(_portable_input, job.inputs)), host=FileHost())

    def sharing_threads(self, options: Options, calls: int) -> Options:
        return options

    def _results(
        self, common: Any, calls: deque[Call], progress: Any, feedback: Feedback
    ) -> Generator[Any, None, None]:
        if calls:  # What the calls share is written once, so that they themselves stay small.
            path = self.folder / f"common-{uuid.uuid4().hex}"
            path.write_bytes(pickle.dumps(common))
            yield from self._cluster.run(_RemoteCalls(calls, path), feedback, on_death=_died)


class ClusterHost(FileHost):
    """The host of a job that has a `cluster`."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self.spread = cluster, cluster.run

    def workers(self, job: Job, folder: Path, outputs: Iterable[Any], feedback: Feedback) -> Workers:
        """Return the cluster's workers if they all see the `folder`, the inputs and the `outputs`."""
        paths = filter(None, map(as_path, (folder, *everything_read(job), *outputs)))
        existing = [path.absolute() for path in paths if os.path.lexists(path)]
        if all(self._cluster.on_every_worker(partial(_all_exist, existing), feedback)):
            return ClusterWorkers(self._cluster, folder)
        return super().workers(job, folder, outputs, feedback)


@contextmanager
def on_cluster(job: Job) -> Iterator[Job]:
    """Yield the `job` with a host that is connected to its scheduler, if it names one."""
    with connect(job.options.run.scheduler) as cluster:
        yield job if cluster is None else replace(job.changed(scheduler=None), host=ClusterHost(cluster))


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
            return self.call.attempt(_unpickled(self.common), feedback)
        except Cancelled:  # If the job still waits for this result, the file exists and the worker cannot see it.
            folder = self.common.parent.parent
            raise RunError(
                f"A worker cannot see {folder}. All need the inputs and outputs at the same paths."
            ) from None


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
    message = "Each worker that took it died, most likely for want of memory. Give the workers more."
    return task.call.key, WorkerDied(message)


def _all_exist(paths: Sequence[Path]) -> bool:
    return all(map(os.path.lexists, paths))


def _portable_input(item: Input) -> Input:
    """Return the input with absolute paths."""
    settings = item.settings | {"source_crs": _absolute(item.settings.get("source_crs"))}
    return Input(_absolute(item.source), role=item.role, **settings)


def _absolute(value: Any) -> Any:
    """Return the absolute path, if `value` names a file; or else `value` itself."""
    return path.absolute() if (path := as_path(value)) and os.path.lexists(path) else value


@contextmanager
def connect(scheduler: Any) -> Iterator[Cluster | None]:
    """Yield the cluster of an address, a Dask ``Client`` or a cluster object. A caller's own client stays open."""
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
        from distributed import TimeoutError as DaskTimeout
    except ImportError:
        raise RbfpuError('--scheduler needs Dask. Install it with: pip install "dask[distributed]"') from None
    if isinstance(scheduler, Client):
        if scheduler.status != "running" or scheduler.asynchronous:
            raise OptionError("scheduler is a Client that is closed or asynchronous. Give an open, blocking one.")
        yield Cluster(scheduler)
        return
    address = getattr(scheduler, "scheduler_address", scheduler)
    if not _is_address(address):
        raise OptionError(f"--scheduler must be an address such as tcp://HOST:8786, or a Client, not {scheduler!r}.")
    try:
        if isinstance(scheduler, str):
            _require_scheduler(address)
        client = Client(scheduler, timeout=CONNECT_TIMEOUT, set_as_default=False)
    except Exception as error:  # whatever else listens there can fail the handshake in any way
        raise RunError(
            f"No Dask scheduler answered at {address} within {CONNECT_TIMEOUT:g} s. Check the address and the port, "
            "or start one with: dask scheduler"
        ) from error
    try:
        yield Cluster(client)
    finally:
        with suppress(OSError, DaskTimeout):
            client.close(timeout=CONNECT_TIMEOUT)


def _is_address(value: Any) -> bool:
    from distributed.comm import get_address_host

    try:
        return isinstance(value, str) and ":" in value and bool(get_address_host(value))
    except ValueError:
        return False


def _require_scheduler(address: str) -> None:
    """Raise an error unless a Dask scheduler answers at `address` in time.

    A Client would wait for ever on a port that accepts and then says nothing, as Dask's own dashboard does.
    """
    import asyncio

    from distributed import Security, rpc

    async def ask() -> None:
        async with rpc(address, connection_args=Security().get_connection_args("client")) as scheduler:
            answer = await asyncio.wait_for(scheduler.identity(), CONNECT_TIMEOUT)
        if answer["type"] == "Worker":
            raise ConnectionError(f"{address} is a worker")

    with ThreadPoolExecutor(1) as pool:  # the caller's thread may have an event loop already, as a notebook's does
        pool.submit(asyncio.run, ask()).result()


def _call(version: str, task: bytes) -> Any:
    """Run a pickled task on a worker, provided that the worker has the sender's `version` of this package."""
    if version != __version__:
        raise RunError(f"A worker has rbfpu-gis {__version__}, and this machine {version}. Install the same on all.")
    return pickle.loads(task)()
