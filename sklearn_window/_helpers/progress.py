"""Showing that long work goes on, to someone who is watching a terminal or a notebook."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

PATIENCE = 5.0  # The seconds after which work shows itself.


def is_watched() -> bool:
    if os.environ.get("TQDM_DISABLE"):
        return False
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class _Counter:
    """A search does not know how many steps are left, so it counts those taken."""

    def __init__(self, label: str | None) -> None:
        self.label, self.began, self.count = label, time.monotonic(), 0
        self.bar: Any = None

    def step(self) -> None:
        self.count += 1
        if self.bar is not None:
            self.bar.update()
        elif self.label and time.monotonic() - self.began > PATIENCE and is_watched():
            from tqdm import tqdm

            self.bar = tqdm(desc=self.label, unit=" steps", initial=self.count, leave=False)


_counter: ContextVar[_Counter | None] = ContextVar("counter", default=None)


@contextmanager
def counting_steps(label: str | None) -> Iterator[None]:
    """The outermost such block counts. With None, it has a progress bar of its own."""
    if _counter.get() is not None:
        yield
        return
    token = _counter.set(counter := _Counter(label))
    try:
        yield
    finally:
        _counter.reset(token)
        if counter.bar is not None:
            counter.bar.close()


def count_step() -> None:
    if (counter := _counter.get()) is not None:
        counter.step()
