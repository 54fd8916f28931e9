"""Run one function on several threads at once.

torch's OpenMP workers spin for some milliseconds after each parallel operation, and would take
the cores from threads of our own. So where we can, we run on those very workers.
"""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

_Body = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def _find_openmp() -> Any:
    """The entry point for a parallel region in the runtime that torch is linked to, or None."""
    signature = ctypes.CFUNCTYPE(None, _Body, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
    try:
        return signature(("GOMP_parallel", ctypes.CDLL(torch._C.__file__)))
    except (AttributeError, OSError):
        return None


def _forget_openmp() -> None:
    global _parallel
    _parallel = None


_parallel = _find_openmp()
if hasattr(os, "register_at_fork"):  # a child would wait for ever for its parent's workers
    os.register_at_fork(after_in_child=_forget_openmp)


def run(work: Callable[[], None], most: int) -> None:
    """Call `work` on up to `most` threads. Any one call must be able to finish the whole job."""
    team = torch.get_num_threads()
    if min(team, most) <= 1:
        return work()
    places = iter(range(most))
    outcomes: list[BaseException | None] = []

    def body(_: object) -> None:
        try:
            if next(places, None) is not None:
                work()
                outcomes.append(None)
        except BaseException as error:  # it cannot pass through the OpenMP runtime
            outcomes.append(error)

    if _parallel:
        _parallel(_Body(body), None, team, 0)  # a team of another size would restart the workers
    else:
        with ThreadPoolExecutor(team) as pool:
            pool.map(body, range(min(team, most)))
    for outcome in outcomes:
        if outcome:
            raise outcome
    if not outcomes:  # an interrupt came before `try`
        work()
