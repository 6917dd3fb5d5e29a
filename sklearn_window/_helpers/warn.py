"""Reporting a doubtful result: to the user, or to a tool that refits many times and counts."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from sklearn_window.exceptions import DoubtfulFitWarning

# warnings.catch_warnings is not safe under joblib's threads; a context variable is.
_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn(message: str, category: type[Warning] = DoubtfulFitWarning) -> None:
    """Warn at the first line outside this package, unless a tool is collecting."""
    collected = _collected.get()
    if collected is not None:
        collected.append(message)
        return
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather the messages of `warn` in a list instead of warning."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)
