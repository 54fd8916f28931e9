"""A vector type for numba, with arithmetic.

A vector fills one register or several, which LLVM then works on side by side. Scalars broadcast in
its precision. Multiplies and adds may fuse, but nothing is reordered, so NaN, infinity and
compensated differences keep their meaning.
"""

import operator
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from torchgmm._passes.cpu.compiler import BYTES

I32, I64 = ir.IntType(32), ir.IntType(64)


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int = 1) -> None:
        self.dtype, self.bits = dtype, dtype.bitwidth
        self.lanes = count * 8 * BYTES // self.bits
        self.floats = ir.VectorType(
            ir.FloatType() if self.bits == 32 else ir.DoubleType(), self.lanes
        )
        self.integers = ir.VectorType(ir.IntType(self.bits), self.lanes)
        super().__init__(f"Vector({dtype}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.floats)


class Emitter:
    """Writes the LLVM instructions of one operation on vectors of one type."""

    def __init__(self, context: Any, builder: Any, vector: Vector) -> None:
        self.context, self.builder, self.vector = context, builder, vector

    def __getattr__(self, instruction: str) -> Any:
        emit = getattr(self.builder, instruction)
        may_fuse = instruction in ("fadd", "fsub", "fmul")
        return partial(emit, flags=["contract"]) if may_fuse else emit

    def real(self, value: float) -> Any:
        return self.vector.floats([value] * self.vector.lanes)

    def whole(self, value: int) -> Any:
        return self.vector.integers([value] * self.vector.lanes)

    def splat(self, value: Any) -> Any:
        lanes = self.vector.lanes
        first = self.insert_element(ir.VectorType(value.type, lanes)(ir.Undefined), value, I32(0))
        return self.pick(first, first, [0] * lanes)

    def operand(self, value: Any, kind: Any) -> Any:
        """Broadcast a scalar, and leave vectors and pointers as they are."""
        if not isinstance(kind, types.Number):
            return value
        return self.splat(self.context.cast(self.builder, value, kind, self.vector.dtype))

    def address(self, pointer: Any, index: Any, lanes: int | None = None) -> Any:
        wide = ir.VectorType(pointer.type.pointee, lanes or self.vector.lanes)
        return self.bitcast(self.gep(pointer, [index]), wide.as_pointer())

    def pick(self, a: Any, b: Any, places: Iterable[int]) -> Any:
        """Some of the lanes of `a` followed by `b`."""
        places = list(places)
        return self.shuffle_vector(a, b, ir.VectorType(I32, len(places))(places))

    def halve(self, v: Any) -> Any:
        half = v.type.count // 2
        return self.fadd(self.pick(v, v, range(half)), self.pick(v, v, range(half, 2 * half)))

    def accumulate(self, pointer: Any, index: Any, v: Any) -> None:
        address = self.address(pointer, index, v.type.count)
        old = self.load(address, align=8)
        self.store(self.fadd(old, self.fpext(v, old.type)), address, align=8)

    def polynomial(self, x: Any, coefficients: list[Any]) -> Any:
        result = self.real(coefficients[-1])
        for c in reversed(coefficients[:-1]):
            result = self.fadd(self.fmul(result, x), self.real(c))
        return result


def lowered(emit: Callable[..., Any]) -> Callable[..., Any]:
    """The lowering of `emit(emitter, *operands)`, whose scalars are broadcast."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        e = Emitter(context, builder, next(t for t in signature.args if isinstance(t, Vector)))
        return emit(e, *map(e.operand, args, signature.args))

    return lower


def _operator(function: Any, instruction: str) -> None:
    def typer(a: Any, b: Any) -> Any:
        return next((t for t in (a, b) if isinstance(t, Vector)), None)

    type_callable(function)(lambda context: typer)
    for pair in (Vector, Vector), (Vector, types.Number), (types.Number, Vector):
        lower_builtin(function, *pair)(lowered(lambda e, a, b: getattr(e, instruction)(a, b)))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _operator(getattr(operator, _name), _instruction)
    _operator(getattr(operator, f"i{_name}"), _instruction)
