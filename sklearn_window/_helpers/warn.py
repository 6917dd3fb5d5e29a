"""Issuing warnings: to the user, once per call, or to a tool that refits many times and counts."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from sklearn_window.exceptions import DoubtfulFitWarning

# warnings.catch_warnings is not safe under joblib's threads; a context variable is.
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_issued: ContextVar[set[str] | None] = ContextVar("issued", default=None)
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_WRAPPERS = inspect.getfile(contextmanager)


def warn(message: str, category: type[Warning] = DoubtfulFitWarning) -> None:
    """Warn at the first line outside this package, unless a tool is collecting."""
    collected, issued = _collected.get(), _issued.get()
    if collected is not None:
        collected.append(message)
        return
    if issued is not None:
        if message in issued:
            return
        issued.add(message)
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith((_PACKAGE, _WRAPPERS)):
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


@contextmanager
def warn_once() -> Iterator[set[str]]:
    """Issue each distinct message once, and give those issued so far. It is also a decorator."""
    outer = _issued.get()
    issued: set[str] = set() if outer is None else outer
    token = _issued.set(issued)
    try:
        yield issued
    finally:
        _issued.reset(token)
