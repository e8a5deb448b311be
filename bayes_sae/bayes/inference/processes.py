"""Run chains on several cores. A density in NumPy holds Python's lock, so that takes processes.

This process starts on the chains at once, and the others join in when they are ready. Each chain
has its own seed, so it is the same wherever it runs.
"""

import multiprocessing
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

from bayes_sae.runtime.execution import thread_count

T = TypeVar("T")
_WORTH_STARTING = 3.0  # seconds of work: about what a new process needs for its imports
_IDLE = 300  # seconds, after which the processes end


def _ready(_: object) -> None:
    """Receiving the work imports all that it needs."""


def on_cores(
    chain: Callable[..., T],
    seeds: Sequence[int],
    seconds: float,
    advance: Callable[[float], None],
) -> list[T]:
    """``chain(seed, advance)`` for each seed. It moves ``advance`` by one in all."""
    waiting, results = deque(enumerate(seeds)), dict[int, Any]()
    helpers = min(thread_count(), len(seeds)) - 1
    if seconds < _WORTH_STARTING or multiprocessing.current_process().daemon:
        helpers = 0
    claimed: list[Future[None]] = []
    lock, pool = threading.Lock(), None

    def help_out(pool: Any) -> None:
        # A chain that a helper fails to bring back is run here afterwards.
        with suppress(Exception):
            pool.submit(_ready, chain).result()
            while True:
                with lock:
                    number, seed = waiting.pop()
                    claimed.append(done := Future[None]())
                try:
                    results[number] = pool.submit(chain, seed).result()
                    advance(1)
                finally:
                    done.set_result(None)

    if helpers:
        from loky import get_reusable_executor

        pool = get_reusable_executor(helpers, timeout=_IDLE)
        for _ in range(helpers):
            threading.Thread(target=help_out, args=[pool], daemon=True).start()
    try:
        while True:
            with lock:
                if not waiting:
                    break
                number, seed = waiting.popleft()
            results[number] = chain(seed, advance)
        for done in claimed:
            done.result()
    except BaseException:
        waiting.clear()
        if pool is not None:
            pool.shutdown(wait=False, kill_workers=True)
        raise
    return [results[k] if k in results else chain(seed, advance) for k, seed in enumerate(seeds)]
