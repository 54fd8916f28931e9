"""How numba is asked to compile, and for what machine."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch
from numba import njit
from numba.core.caching import FunctionCache

# The size and number of vector registers. They decide speed alone: any values run anywhere.
# The second pair also suits ARM's 32 registers of 16 bytes.
BYTES, REGISTERS = (64, 32) if torch.backends.cpu.get_cpu_capability() == "AVX512" else (32, 16)

# Compiled code allocates nothing and never raises.
_bare: Any = partial(njit, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)

# A function for compiled callers only.
routine: Any = partial(_bare, no_cpython_wrapper=True)


def compiled(function: Callable[..., Any], *variant: object) -> Any:
    """An entry point that releases the GIL, cached on disk for each `variant` of its closure."""
    # numba names its cache after the function, and notices changes to that one file only.
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    parts = function.__name__, *variant, BYTES, zlib.crc32(sources)
    function.__qualname__ = "_".join(map(str, parts))
    dispatcher = _bare(function, nogil=True)
    with suppress(RuntimeError):  # neither the package's folder nor the user's cache is writable
        dispatcher._cache = _Cache(function)
    return dispatcher


class _Cache(FunctionCache):
    """A cache only saves time, so a full disk or a damaged file must cost no more than that."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)
