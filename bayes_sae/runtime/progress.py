"""Progress bars for a terminal or a notebook."""

import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TypeAlias, TypeVar

import numpy as np

from bayes_sae.runtime.streams import is_seeded

Advance: TypeAlias = Callable[[float], None]  # moves a progress bar
Item = TypeVar("Item")
_PATIENCE = 0.5  # seconds before a progress bar appears


@contextmanager
def progress_bar(label: str, total: float, show: bool = True) -> Iterator[Advance]:
    """Yield a function that advances a bar, which shows if the work is slow and someone watches."""
    notebook = "ipykernel" in sys.modules
    if not show or is_seeded() or not (notebook or sys.stderr.isatty()):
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
