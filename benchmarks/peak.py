"""The memory that one call adds to the process, at its peak. Only Linux can tell."""

import ctypes
import gc
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any


def peak_of(call: Callable[[], Any]) -> float | None:
    """In bytes, the result included. Pages of mapped files are the system's, and are left out."""
    gc.collect()
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse what is already counted
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return None
    before = _status()
    call()
    after = _status()
    return max(after["VmHWM"] - before["VmRSS"] - (after["RssFile"] - before["RssFile"]), 0)


def _status() -> dict[str, int]:
    found = re.findall(r"(\w+):\s+(\d+) kB", Path("/proc/self/status").read_text())
    return {name: 1024 * int(size) for name, size in found}
