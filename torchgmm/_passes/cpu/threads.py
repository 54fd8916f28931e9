"""Run one function on several threads at once.

torch's OpenMP workers spin for some milliseconds after each parallel operation, and would take
the cores from threads of our own. So where we can, we run on those very workers.
"""

import ctypes
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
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
    errors: list[BaseException] = []

    def turn() -> Iterator[None]:
        try:
            yield
            work()
        except BaseException as error:  # it cannot pass through the OpenMP runtime
            errors.append(error)

    # Ctrl-C can strike a function before its first line, and ctypes would swallow it there. So the
    # threads enter Python only by resuming a generator that is inside its `try` already.
    turns = [turn() for _ in range(min(team, most))]
    for waiting in turns:
        next(waiting)
    take_turn = partial(next, map(next, turns))  # a finished turn returns the argument
    if _parallel:
        _parallel(_Body(take_turn), None, team, 0)  # another size would restart the workers
    else:
        with ThreadPoolExecutor(team) as pool:
            pool.map(take_turn, turns)
    for left in turns:  # the runtime may have given fewer threads
        next(left, None)
    if errors:
        raise errors[0]
