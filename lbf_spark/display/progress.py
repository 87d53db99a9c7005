"""Time a build's steps, and show them where someone is watching."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

_QUIET_SECONDS = 2.0


class Progress:
    def __init__(self, label: Callable[[str], AbstractContextManager[None]] | None = None) -> None:
        self.timings: dict[str, float] = {}
        self.notes: list[str] = []  # What the steps found that their result doesn't show
        self._label = label or (lambda _: nullcontext())

    @contextmanager
    def step(self, name: str) -> Iterator[list[str]]:
        started, counted = time.perf_counter(), sum(self.timings.values())
        with self._label(name), _ticker(name) if _is_watched() else nullcontext():
            yield self.notes
        in_inner_steps = sum(self.timings.values()) - counted
        seconds = time.perf_counter() - started - in_inner_steps
        self.timings[name] = self.timings.get(name, 0) + seconds


def bar(steps: int) -> Any:
    from tqdm import tqdm

    layout = "{desc}{percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
    return tqdm(total=steps, bar_format=layout, leave=False, disable=not _is_watched())


def _is_watched() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def _ticker(name: str) -> Iterator[None]:
    """Show the step and its running time, once it has lasted long enough to wonder about."""
    from tqdm import tqdm

    done = threading.Event()

    def tick() -> None:
        while not done.wait(0.5):
            clock.update()

    layout = "lbf-spark: {desc} [{elapsed}]"
    with tqdm(desc=name, bar_format=layout, delay=_QUIET_SECONDS, leave=False, miniters=1) as clock:
        thread = threading.Thread(target=tick, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
