"""Work on the partitions of a Dask DataFrame, each computed once in a pass.

Dask shares work only within one computation, so a pass is always a single one.
"""

import queue
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import getitem
from typing import Any

import pandas as pd


def active_client() -> Any:
    """The user's distributed client, if there is one."""
    try:
        return sys.modules["distributed"].Client.current()
    except (KeyError, ValueError):
        return None


def partitions(frame: Any) -> Iterator[pd.DataFrame]:
    """Bring them to this process, one at a time."""
    if (client := active_client()) is None:
        yield from _computed_here(frame.to_delayed())
        return
    futures = client.compute(frame.to_delayed())[::-1]
    while futures:
        yield futures.pop().result()


def _computed_here(parts: Sequence[Any]) -> Iterator[pd.DataFrame]:
    import dask

    handed: queue.Queue[Any] = queue.Queue()
    taken, stopped = threading.Semaphore(0), threading.Event()

    def hand(part: pd.DataFrame) -> None:
        handed.put(part)
        taken.acquire()
        if stopped.is_set():
            raise InterruptedError

    def compute() -> None:
        try:
            dask.compute(*map(dask.delayed(hand, pure=False), parts), scheduler="synchronous")
            handed.put(None)
        except BaseException as error:
            handed.put(error)

    threading.Thread(target=compute, daemon=True).start()
    try:
        while (part := handed.get()) is not None:
            if isinstance(part, BaseException):
                raise part
            yield part
            taken.release()
    finally:
        stopped.set()
        taken.release()


class _Sealed:
    """Keeps Dask from searching a function's data for keys, and sends it once for all tasks."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def call(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def exchange(
    client: Any,
    parts: Sequence[Any],
    advance: Callable[[float], None],
    split: Callable[[pd.DataFrame], Sequence[Any]],
    buckets: int,
    join: Callable[..., Any],
) -> tuple[list[Any], list[Any]]:
    """Each partition's summary, and futures of the buckets, which stay on the workers.

    The ``parts`` are delayed frames. ``split`` turns one into its summary and then a piece for each
    bucket; ``join`` takes a bucket's pieces. The scheduler keeps the recipe, so it can remake what
    a lost worker held.
    """
    from dask import delayed
    from distributed import as_completed

    sealed, call = delayed(_Sealed(split), traverse=False), delayed(_Sealed.call, nout=1 + buckets)
    pieces = [call(sealed, part) for part in parts]
    joined = [delayed(join)(*(own[1 + k] for own in pieces)) for k in range(buckets)]
    futures = client.compute([*(own[0] for own in pieces), *joined])
    for _ in as_completed(futures[: len(pieces)], loop=client.loop):
        advance(1)
    return client.gather(futures[: len(pieces)]), futures[len(pieces) :]


def delayed_calls(readers: Sequence[Callable[[], pd.DataFrame]]) -> list[Any]:
    from dask import delayed

    return [delayed(_Sealed.call)(delayed(_Sealed(read), traverse=False)) for read in readers]


def on_all_workers(client: Any, holds: Callable[[], bool]) -> bool:
    answers = client.run(_Sealed(holds).call, on_error="return")
    return all(answer is True for answer in answers.values())


def bucket_count(client: Any, units: float) -> int:
    """Several for each thread of the cluster, and none too large for a worker."""
    return max(4 * sum(client.nthreads().values()), int(units) // 2_000_000, 1)


@dataclass(frozen=True)
class Held:
    """One entry of a dict that lies on a worker. A task that starts with it gets the entry."""

    future: Any
    key: int
    domains: Any  # of its units, in order
    units: int

    def fetched(self) -> Any:
        return self.future.client.submit(dict.__getitem__, self.future, self.key).result()


def _of_entries(function: Callable[..., Any], keys: Sequence[int], *dicts: Any) -> Any:
    return function(*(own[key] for own, key in zip(dicts, keys, strict=True)))


def derived(
    function: Callable[..., tuple[Any, Any]], *inputs: Any
) -> tuple[Any, Callable[[], Any]]:
    """The first result of ``function(*inputs)``, and a way to get its second.

    If the inputs are held on workers, so is the first result.
    """
    if not isinstance(first := inputs[0], Held):
        large, small = function(*inputs)
        return large, lambda: small
    client, work = first.future.client, partial(_of_entries, function, [own.key for own in inputs])
    future = client.submit(_Sealed(work).call, *(own.future for own in inputs), pure=False)
    return replace(first, future=future, key=0), client.submit(getitem, future, 1).result
