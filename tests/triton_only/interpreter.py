"""Triton's interpreter, with checks for what it would hide: overruns, races and stale memory.

Its float32 products are made of three in TF32, as on a card.

The threads of a program run in any order between two barriers, and programs in any order at all.
"""

import functools
from dataclasses import dataclass

import numpy as np
import torch
import triton.language as tl
from triton.runtime import interpreter

from torchgmm import _tree

NOBODY, SEVERAL = -1, -2


class Hazard(Exception):
    pass


@dataclass
class Shadow:
    """For each element of a tensor: the program, and the stretch between barriers, of its uses."""

    tensor: torch.Tensor

    def __post_init__(self):
        assert self.tensor.is_contiguous()
        self.writer, self.written_in, self.reader, self.read_in = np.full(
            (4, self.tensor.numel()), NOBODY, np.int32
        )

    def places(self, addresses):
        places = (addresses.astype(np.int64) - self.tensor.data_ptr()) // self.tensor.itemsize
        if places.min() < 0 or places.max() >= self.tensor.numel():
            raise Hazard("an access is out of bounds")
        return places

    def read(self, places, program, phase):
        writer = self.writer[places]
        if ((writer != NOBODY) & (writer != program)).any():
            raise Hazard("a program reads what another writes")
        if (self.written_in[places] == phase).any():
            raise Hazard("a read follows a write with no barrier")
        reader = self.reader[places]
        self.reader[places] = np.where((reader == NOBODY) | (reader == program), program, SEVERAL)
        self.read_in[places] = phase

    def write(self, places, program, phase):
        for other in self.writer[places], self.reader[places]:
            if ((other != NOBODY) & (other != program)).any():
                raise Hazard("a program writes what another uses")
        if (self.read_in[places] == phase).any():
            raise Hazard("a write follows a read with no barrier")
        if (self.written_in[places] == phase).any() or len(np.unique(places)) < len(places):
            raise Hazard("two threads write one element")
        self.writer[places], self.written_in[places] = program, phase


class Watch:
    """Over one launch."""

    def __init__(self, tensors):
        self.shadows = list({t.data_ptr(): Shadow(t) for t in tensors if t.numel()}.values())
        self.grid_index, self.program, self.phase = None, 0, 0

    def access(self, kind, pointers, mask):
        if (index := interpreter.interpreter_builder.grid_idx) != self.grid_index:
            self.grid_index, self.program, self.phase = index, self.program + 1, self.phase + 1
        addresses = pointers.data[np.broadcast_to(mask.data.astype(bool), pointers.data.shape)]
        if not len(addresses):
            return
        below = [each for each in self.shadows if each.tensor.data_ptr() <= addresses[0]]
        if not below:
            raise Hazard("an access is out of bounds")
        shadow = max(below, key=lambda each: each.tensor.data_ptr())
        kind(shadow, shadow.places(addresses), self.program, self.phase)


def _tf32(values, rounding):
    """With the 10 bits of mantissa that tensor cores read."""
    return ((np.ascontiguousarray(values).view(np.int32) + rounding) & -(2**13)).view(np.float32)


def _dot(a, b, total, precision, _):
    """The interpreter's own ignores the precision."""
    a, b = a.data, b.data
    product = a @ b
    if precision.name == "TF32x3":
        high_a, high_b = (np.where(np.isnan(each), each, _tf32(each, 2**12)) for each in (a, b))
        low = _tf32(a - high_a, 0) @ high_b + high_a @ _tf32(b - high_b, 0)
        product = high_a @ high_b + np.where(np.isnan(low), 0, low)
    return interpreter.TensorHandle(product + total.data, total.dtype.scalar)


def run_checked(kernel, n_programs, tile, *arguments):
    """In the place of `launch.run`."""
    watch, builder = Watch(_tree.leaves(arguments)), interpreter.interpreter_builder
    load, store = builder.create_masked_load, builder.create_masked_store

    def checked_load(pointers, mask, *rest):
        watch.access(Shadow.read, pointers, mask)
        return load(pointers, mask, *rest)

    def checked_store(pointers, values, mask, *rest):
        watch.access(Shadow.write, pointers, mask)
        return store(pointers, values, mask, *rest)

    def barrier():
        watch.phase += 1

    hooks = {
        "create_dot": _dot,
        "create_masked_load": checked_load,
        "create_masked_store": checked_store,
        "create_barrier": barrier,
    }
    vars(builder).update(hooks)
    _prepared.clear()
    try:
        with np.errstate(all="ignore"):
            kernel[n_programs,](*arguments)
    finally:
        for name in hooks:
            delattr(builder, name)


_prepared = set()  # the modules whose language this launch has patched


def _call(function, *args, **kwargs):
    """The interpreter's own patches the language anew for each call, which is most of its time."""
    if function.fn.__module__ not in _prepared:
        _prepared.add(function.fn.__module__)
        interpreter._patch_lang(function.fn)
    return function.rewrite()(*args, **kwargs)


def _remembered(initialize, key):
    """An `__init__` that copies what it made before of equal arguments, other than a handle."""
    known = {}

    def remembered(self, first, second):
        if (fields := known.get(name := key(first, second))) is None:
            initialize(self, first, second)
            known[name] = dict(vars(self))
        else:
            vars(self).update(fields, **{"handle": first} if "handle" in fields else {})

    return remembered


# Most of the rest goes into making the same types again and again.
tl.block_type.__init__ = _remembered(
    tl.block_type.__init__, lambda kind, shape: (kind.name, *map(int, shape))
)
tl.tensor.__init__ = _remembered(tl.tensor.__init__, lambda handle, kind: kind.name)
_numpy_type = functools.cache(interpreter._get_np_dtype)
interpreter._get_np_dtype = lambda kind: _numpy_type(
    tl.uint64 if kind.scalar.is_ptr() else kind.scalar
)
interpreter.InterpretedFunction.__call__ = _call
# Outside debug mode, nothing reads the result of those checks.
interpreter.interpreter_builder.options = interpreter.InterpreterOptions(sanitize_overflow=False)
