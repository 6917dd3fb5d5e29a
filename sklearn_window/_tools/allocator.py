"""Keeping glibc from giving every temporary array back to the system, on a worker.

glibc keeps freed memory in proportion to the largest block that was freed so far, which in a new
process is small. Dask also starts its workers with MALLOC_TRIM_THRESHOLD_ set, and glibc then maps
each array of over 128 kB anew. Either way a refit spends much of its time on page faults.
"""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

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
        np.empty(_ADAPTED // 2, np.uint8)  # Freed at once, and never touched.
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
