"""Run independent tasks on threads or on a Dask cluster, in order and with a progress bar."""

import os
import sys
import threading
import time
import warnings
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from bayes_sae.errors import InputError, whole_number
from bayes_sae.runtime.dask_frames import Held

if TYPE_CHECKING:
    import distributed

Client: TypeAlias = "distributed.Client | None"
Advance: TypeAlias = Callable[[float], None]  # moves a progress bar
Seed: TypeAlias = int | np.random.Generator | None
Item = TypeVar("Item")


class Workers(TypedDict, total=False):
    """Where tasks run: on a Dask client, or else on so many threads."""

    client: Client
    threads: int | None


# Tasks in flight hold their data; past this many bytes the next one waits.
_BYTES_IN_FLIGHT = 200_000_000
_PATIENCE = 0.5  # seconds before a progress bar appears

_default_seed: ContextVar[np.random.Generator | None] = ContextVar("seed", default=None)


@contextmanager
def seeded(rng: np.random.Generator) -> Iterator[None]:
    """Let calls that name no seed take one from ``rng``, and show no progress of their own."""
    token = _default_seed.set(rng)
    try:
        yield
    finally:
        _default_seed.reset(token)


def entropy(seed: Seed) -> int:
    """Turn a user's seed into the root of every random stream of a call."""
    seed = _default_seed.get() if seed is None else seed
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    return whole_number("seed", seed, minimum=0)


def signature(values: np.ndarray, groups: np.ndarray) -> int:
    """A number that tells one variable from another, whatever its units, labels and row order.

    Mixed into a seed, it keeps results that share the seed from sharing their random numbers.
    """
    values = np.nan_to_num(values, posinf=0, neginf=0)
    # The offset keeps round values away from the edges of the steps.
    steps = np.floor(1000 * (values - values.min()) / (np.ptp(values) or 1) + 1 / np.pi)
    sums = np.bincount(groups, steps + 1)
    return zlib.crc32(np.sort(sums[sums > 0]).astype("<i8").tobytes())


def stream(root: int, *key: int) -> np.random.Generator:
    """The random stream of one fixed piece of work, whoever runs it."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(root, spawn_key=key)))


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
) -> Iterator[Any]:
    """Yield ``function(*task)`` for each task, drawing on ``tasks`` only as workers come free."""
    workers = thread_count(threads)
    pool = None
    if client is not None:
        require_client(client)
        workers = max(1, sum(client.nthreads().values()))
    elif workers == 1:
        yield from (_call(function, task) for task in tasks)
        return
    else:
        pool = ThreadPoolExecutor(workers)

    def submit(task: tuple[Any, ...]) -> Any:
        if client is None:
            assert pool is not None
            return pool.submit(_call, function, task)
        # Data travels inside the task, so the scheduler can rerun it if a worker dies.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            if task and isinstance(held := task[0], Held):
                rest = _Opaque(function, task[1:])
                return client.submit(_Opaque.run_on, rest, held.future, held.key, pure=False)
            return client.submit(_Opaque.run, _Opaque(function, task), pure=False)

    pending: deque[tuple[Any, int]] = deque()
    try:
        with serial_blas:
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


@contextmanager
def progress_bar(label: str, total: float, show: bool = True) -> Iterator[Advance]:
    """Yield a function that advances a bar, which shows if the work is slow and someone watches."""
    notebook = "ipykernel" in sys.modules
    if not (show and _default_seed.get() is None and (notebook or sys.stderr.isatty())):
        yield lambda amount: None
        return
    due, done, lock = time.monotonic() + _PATIENCE, 0.0, threading.Lock()
    move: Callable[[float], None] | None = None

    def advance(amount: float) -> None:
        nonlocal done, move
        with lock:
            done += amount
            if time.monotonic() >= due:
                move = move or bars.enter_context((_notebook_bar if notebook else _text_bar)(label))
                move(min(done / max(total, 1), 1))

    with ExitStack() as bars:
        try:
            yield advance
        finally:
            with lock:
                due = np.inf  # threads may outlive an interrupt


@contextmanager
def _text_bar(label: str) -> Iterator[Callable[[float], None]]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=1)
        yield lambda share: bar.update(task, completed=share)


@contextmanager
def _notebook_bar(label: str) -> Iterator[Callable[[float], None]]:
    """A plain HTML bar, because rich needs ipywidgets in a notebook."""
    from IPython.display import display

    handle, shown = display({"text/plain": ""}, raw=True, display_id=True), -2

    def move(share: float) -> None:
        nonlocal shown
        if (percent := int(100 * share)) >= shown + 2 and handle is not None:
            shown = percent
            bar = f'<progress value="{percent}" max="100"></progress> {label}'
            handle.update({"text/html": bar, "text/plain": f"{label} {percent}%"}, raw=True)

    try:
        yield move
    finally:
        if handle is not None:
            handle.update({"text/plain": ""}, raw=True)


def with_progress(items: Iterable[Item], label: str, total: int, show: bool) -> Iterator[Item]:
    with progress_bar(label, total, show) as advance:
        for item in items:
            advance(1)
            yield item
