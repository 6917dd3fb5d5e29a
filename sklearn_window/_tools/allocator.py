"""Keeping glibc from giving every temporary array back to the system, on a Dask worker.

Dask starts its workers with MALLOC_TRIM_THRESHOLD_ set. glibc then maps each array of over 128 kB
anew, and a refit spends more time on page faults than on arithmetic.
"""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # From malloc.h.
# The size from which glibc maps memory when it does not adapt, and the most to which it adapts.
_FIXED, _ADAPTED = 2**17, 2**25

_lock = threading.Lock()
_users: list[None] = []


@contextmanager
def keeping_freed_memory() -> Iterator[None]:
    """Use glibc's usual thresholds meanwhile. The last thread to leave restores the worker's."""
    given = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    is_dask_setting = given.isdigit() and "MALLOC_MMAP_THRESHOLD_" not in os.environ
    if not is_dask_setting or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    with _lock:
        _users.append(None)
        libc.mallopt(_M_MMAP_THRESHOLD, _ADAPTED)
        libc.mallopt(_M_TRIM_THRESHOLD, 8 * _ADAPTED)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                libc.mallopt(_M_MMAP_THRESHOLD, _FIXED)
                libc.mallopt(_M_TRIM_THRESHOLD, int(given))
                libc.malloc_trim(0)
