"""Work on a Dask cluster. Dask is an optional extra, imported only when there is a scheduler."""

from __future__ import annotations

import pickle
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from .. import __version__
from ..core.runtime.errors import OptionError, RbfpuError
from ..core.runtime.feedback import Feedback
from .messages import log

Result = TypeVar("Result")

#: Seconds to wait for the scheduler to answer.
CONNECT_TIMEOUT = 10.0
#: Seconds without any worker before the user is told, and before the job gives up. A job queue can take minutes.
NO_WORKER_NOTICE, NO_WORKER_TIMEOUT = 5.0, 600.0
#: Tasks in flight per worker thread: one to run and one on its way. More only holds more data on the scheduler.
TASKS_PER_THREAD = 2
#: Seconds between looks at the tasks (Dask's own `wait` needs a default client), and between counts of the workers.
POLL_INTERVAL, COUNT_INTERVAL = 0.01, 2.0


class ClusterError(RbfpuError):
    """The cluster cannot do any work, so a batch need not try its other inputs."""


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
            raise ClusterError(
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
            raise ClusterError(
                f"The connection to the scheduler at {self._address} was lost. Restart it, and run the job again."
            ) from None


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
        raise ClusterError(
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
        raise ClusterError(
            f"A worker has rbfpu-gis {__version__}, and this machine {version}. Install the same on all."
        )
    return pickle.loads(task)()
