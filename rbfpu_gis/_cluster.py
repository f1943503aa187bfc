"""Work on a Dask cluster. Dask is an optional extra, imported only when there is a scheduler."""

from __future__ import annotations

import pickle
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from . import __version__
from ._messages import log
from .engine.feedback import Feedback
from .errors import OptionError, RbfpuError

Result = TypeVar("Result")

#: Seconds to wait for the scheduler to answer.
CONNECT_TIMEOUT = 10.0
#: Seconds without any worker before the user is told, and before the job gives up. A job queue can take minutes.
NO_WORKER_NOTICE, NO_WORKER_TIMEOUT = 5.0, 600.0
#: Tasks in flight per worker thread: one to run and one on its way. More only holds more data on the scheduler.
TASKS_PER_THREAD = 2
#: Seconds between looks at `cancel`, and between counts of the workers, which come and go.
CANCEL_INTERVAL, COUNT_INTERVAL = 0.25, 2.0


class Cluster:
    """Runs calls on a client's workers."""

    def __init__(self, client: Any) -> None:
        self._client, self._address = client, client.scheduler.address
        self._threads, self._counted_at = 0, -COUNT_INTERVAL
        self._staffed_at, self._has_told = time.monotonic(), False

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
        from distributed import KilledWorker, wait
        from distributed import TimeoutError as DaskTimeout

        tasks = iter(tasks)
        pending: dict[Any, Callable[[], Result]] = {}
        self._staffed_at = time.monotonic()
        try:
            while True:
                feedback.check()
                with self._losses():
                    room = TASKS_PER_THREAD * max(1, self._count_threads())
                while len(pending) < room and (task := next(tasks, None)) is not None:
                    with self._losses():
                        pending[self._submit(task)] = task
                if not pending:
                    return
                with self._losses(), suppress(DaskTimeout):
                    wait(list(pending), timeout=CANCEL_INTERVAL, return_when="FIRST_COMPLETED")
                for future in [future for future in pending if future.done()]:
                    task = pending.pop(future)
                    try:
                        with self._losses():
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
            self._staffed_at, self._has_told = now, False
        elif now - self._staffed_at > NO_WORKER_TIMEOUT:
            raise RbfpuError(
                f"The scheduler at {self._address} has had no worker for {NO_WORKER_TIMEOUT:g} s. "
                f"Start some with: dask worker {self._address}"
            )
        elif now - self._staffed_at > NO_WORKER_NOTICE and not self._has_told:
            self._has_told = True
            log.warning("The scheduler at %s has no worker. Waiting for one.", self._address)
        return self._threads

    @contextmanager
    def _losses(self) -> Iterator[None]:
        try:
            yield
        except RbfpuError:
            raise
        except Exception as error:
            if not isinstance(error, (OSError, CancelledError)) and self._client.status == "running":
                raise
            raise RbfpuError(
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
    wrong = OptionError(f"--scheduler must be an address such as tcp://HOST:8786, or a Dask Client, not {scheduler!r}.")
    if not isinstance(address, str) or ":" not in address:
        raise wrong
    try:
        client = Client(scheduler, timeout=CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, DaskTimeout):
        raise RbfpuError(
            f"No Dask scheduler answered at {address} within {CONNECT_TIMEOUT:g} s. Check the address and the port, "
            "or start one with: dask scheduler"
        ) from None
    except ValueError:
        raise wrong from None
    try:
        yield Cluster(client)
    finally:
        with suppress(OSError, DaskTimeout):
            client.close(timeout=CONNECT_TIMEOUT)


def _call(version: str, task: bytes) -> Any:
    if version != __version__:
        raise RbfpuError(f"A worker has rbfpu-gis {__version__}, and this machine {version}. Install the same on all.")
    return pickle.loads(task)()
