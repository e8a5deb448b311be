"""Run independent tasks on threads or on a Dask cluster, and return their results in order."""

import os
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict, TypeVar

from threadpoolctl import ThreadpoolController

from bayes_sae.errors import InputError, whole_number
from bayes_sae.runtime.dask_frames import Held

if TYPE_CHECKING:
    import distributed

Client: TypeAlias = "distributed.Client | None"


class Workers(TypedDict, total=False):
    """Where tasks run: on a Dask client, or else on so many threads."""

    client: Client
    threads: int | None


# Tasks in flight hold their data; past this many bytes the next one waits.
_BYTES_IN_FLIGHT = 200_000_000
# Draws go in runs that fit the cache, unless those are so short that Python's overhead counts more.
_VALUES_AT_ONCE, _MOST_VALUES, _FEWEST_DRAWS = 200_000, 6_000_000, 12
T = TypeVar("T")


def thread_count(threads: int | None = None) -> int:
    if threads is not None:
        return whole_number("threads", threads)
    setting = os.environ.get("BAYES_SAE_THREADS")
    if setting:
        return whole_number("BAYES_SAE_THREADS", int(setting) if setting.isdigit() else setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


class _SerialBlas:
    """Keep BLAS to one thread: our matrices are small, and its threads would fight ours."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _libraries().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


serial_blas = _SerialBlas()


def _call(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    with serial_blas:
        return function(*arguments)


class _Opaque:
    """Hides a task's arguments from Dask, which would otherwise search them for keys."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function, self.arguments = function, arguments

    def run(self) -> Any:
        return _call(self.function, self.arguments)

    def run_on(self, held: dict[int, Any], key: int) -> Any:
        return _call(self.function, (held[key], *self.arguments))


def require_client(client: object) -> None:
    if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise InputError(f"client must be a dask.distributed.Client, not {client!r}.")


def run_tasks(
    function: Callable[..., Any],
    tasks: Iterable[tuple[Any, ...]],
    *,
    client: Client = None,
    threads: int | None = None,
    nbytes: Callable[[tuple[Any, ...]], int] = lambda task: 0,
    algebra: bool = True,
) -> Iterator[Any]:
    """Yield ``function(*task)`` for each task, drawing on ``tasks`` only as workers come free.

    Tasks without ``algebra`` are spared the search for BLAS libraries.
    """
    workers, blas = thread_count(threads), serial_blas if algebra else nullcontext()
    pool = None
    if client is not None:
        require_client(client)
        workers = max(1, sum(client.nthreads().values()))
    elif workers == 1:
        yield from (_call(function, task) if algebra else function(*task) for task in tasks)
        return
    else:
        pool = ThreadPoolExecutor(workers)

    def submit(task: tuple[Any, ...]) -> Any:
        if client is None:
            assert pool is not None
            return pool.submit(function, *task)
        # Data travels inside the task, so the scheduler can rerun it if a worker dies.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            if task and isinstance(held := task[0], Held):
                rest = _Opaque(function, task[1:])
                return client.submit(_Opaque.run_on, rest, held.future, held.key, pure=False)
            return client.submit(_Opaque.run, _Opaque(function, task), pure=False)

    pending: deque[tuple[Any, int]] = deque()
    try:
        with blas:
            for task in tasks:
                pending.append((submit(task), nbytes(task)))
                while len(pending) > 4 * workers or (
                    len(pending) > 1 and sum(size for _, size in pending) > _BYTES_IN_FLIGHT
                ):
                    yield pending.popleft()[0].result()
            while pending:
                yield pending.popleft()[0].result()
    finally:
        for future, _ in pending:
            future.cancel()
        if pool is not None:
            pool.shutdown(wait=False, cancel_futures=True)


def in_runs(function: Callable[[slice], T], count: int, values_per_draw: int) -> Iterator[T]:
    """Apply a function to runs of draws, on threads. The runs depend on the data alone."""
    step = max(_VALUES_AT_ONCE // values_per_draw, _FEWEST_DRAWS)
    step = max(1, min(step, _MOST_VALUES // values_per_draw))
    runs = [(slice(first, first + step),) for first in range(0, count, step)]
    return run_tasks(function, runs, threads=None if len(runs) > 2 else 1)
