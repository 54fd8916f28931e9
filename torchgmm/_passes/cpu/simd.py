"""Portable SIMD: what compiled code can do with vectors, and the pointers to load them from."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numpy.polynomial import Chebyshev, Polynomial

from torchgmm._passes.cpu.vector import I32, I64, Emitter, Vector, lowered

# The first parameter of an intrinsic is numba's own, and callers leave it out.
intrinsic: Any = extending.intrinsic


# Memory. Pointers, unlike arrays, cost no reference counts and no test for negative indices.


@intrinsic
def at(typing: Any, base: Any, index: Any) -> Any:
    """A pointer to element `index` of a pointer or of a flattened contiguous array."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        is_array = isinstance(base, types.Array)
        start = context.make_array(base)(context, builder, args[0]).data if is_array else args[0]
        return builder.gep(start, [args[1]])

    return types.CPointer(base.dtype)(base, types.intp), lower


@intrinsic(prefer_literal=True)
def zeros(typing: Any, like: Any, count: Any) -> Any:
    """A vector of a constant count of registers, in the precision of a pointer."""
    vector = Vector(like.dtype, count.literal_value)
    return vector(like, count), lambda *_: vector.floats(None)


@intrinsic
def lanes(typing: Any, vector: Any) -> Any:
    return types.intp(vector), lambda *_: I64(vector.lanes)


@intrinsic
def load(typing: Any, pointer: Any, index: Any, like: Any) -> Any:
    """A vector like another, whose precision is no lower than the pointer's."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = Emitter(context, builder, like).address(args[0], args[1])
        return builder.fpext(builder.load(address, align=4), like.floats)

    return like(pointer, types.intp, like), lower


@intrinsic
def store(typing: Any, pointer: Any, index: Any, vector: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], Emitter(context, builder, vector).address(*args[:2]), align=4)

    return types.void(types.CPointer(vector.dtype), types.intp, vector), lower


@intrinsic
def add_to(typing: Any, pointer: Any, index: Any, vector: Any) -> Any:
    """Add a vector of either precision to float64 memory."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        Emitter(context, builder, vector).accumulate(*args)

    return types.void(types.CPointer(types.float64), types.intp, vector), lower


@intrinsic(prefer_literal=True)
def registers(typing: Any, count: Any, like: Any) -> Any:
    """A constant count of zeroed vectors on the stack. Unrolled loops keep them in registers."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        space = cgutils.alloca_once(builder, ir.ArrayType(like.floats, count.literal_value))
        first = builder.bitcast(space, like.floats.as_pointer())
        for i in range(count.literal_value):
            builder.store(like.floats(None), builder.gep(first, [I64(i)]))
        return first

    return types.CPointer(like)(count, like), lower


@intrinsic
def prefetch(typing: Any, pointer: Any, index: Any) -> Any:
    """Ask for a line to be brought to the second cache. Any address will do."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(builder.gep(args[0], [args[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, I32, I32, I32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, I32(0), I32(2), I32(1)])

    return types.void(pointer, types.intp), lower


@intrinsic
def claim(typing: Any, counter: Any) -> Any:
    """Atomically increment an int64 and return its old value."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", args[0], I64(1), "monotonic")

    return types.int64(counter), lower


# Lane by lane


@intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then if a < b else otherwise`. All but `a` may be scalars."""
    lower = lowered(lambda e, a, b, *choices: e.select(e.fcmp_ordered("<", a, b), *choices))
    return a(a, *map(types.unliteral, (b, then, otherwise))), lower


@intrinsic
def sqrt(typing: Any, x: Any) -> Any:
    def emit(e: Emitter, v: Any) -> Any:
        signature, name = ir.FunctionType(x.floats, [x.floats]), f"llvm.sqrt.v{x.lanes}f{x.bits}"
        return e.call(cgutils.get_or_insert_function(e.module, signature, name), [v])

    return x(x), lowered(emit)


@intrinsic
def exp(typing: Any, x: Any) -> Any:
    """exp(x), or exactly 0 where products with it would come close to being denormal."""
    info = np.finfo(x.dtype.name)
    cutoff, degree = (-70.0, 5) if x.bits == 32 else (-600.0, 11)
    # (exp r − 1) / r for |r| ≤ ½ log 2: Taylor's series, less its last Chebyshev terms.
    taylor = Polynomial([1 / math.factorial(i) for i in range(1, 18)])
    shorter = taylor.convert([-0.347, 0.347], Chebyshev).truncate(degree).convert(kind=Polynomial)

    def emit(e: Emitter, v: Any) -> Any:
        shifter = e.real(1.5 * 2.0**info.nmant)  # adding it leaves an integer in the low bits
        shifted = e.fadd(e.fmul(v, e.real(1 / math.log(2))), shifter)
        rest = e.fsub(v, e.fmul(e.fsub(shifted, shifter), e.real(math.log(2))))
        series = e.polynomial(rest, [1.0, *shorter.coef.tolist()])
        power = e.shl(e.bitcast(shifted, x.integers), e.whole(info.nmant))
        result = e.bitcast(e.add(e.bitcast(series, x.integers), power), x.floats)
        return e.select(e.fcmp_ordered("<", v, e.real(cutoff)), e.real(0), result)

    return x(x), lowered(emit)


@intrinsic
def log(typing: Any, x: Any) -> Any:
    """log(x) for x that is normal and positive, 0 or NaN."""
    info = np.finfo(x.dtype.name)
    root_half = int(info.dtype.type(0.5**0.5).view(f"int{x.bits}"))

    def emit(e: Emitter, v: Any) -> Any:
        # v = 2^n m with m within a factor √2 of 1, and log m = 2 atanh((m − 1) / (m + 1)).
        bits = e.bitcast(v, x.integers)
        n = e.ashr(e.sub(bits, e.whole(root_half)), e.whole(info.nmant))
        m = e.bitcast(e.sub(bits, e.shl(n, e.whole(info.nmant))), x.floats)
        s = e.fdiv(e.fsub(m, e.real(1)), e.fadd(m, e.real(1)))
        series = e.polynomial(
            e.fmul(s, s), [2 / (2 * i + 1) for i in range(4 if x.bits == 32 else 10)]
        )
        whole = e.sitofp(e.trunc(n, ir.VectorType(I32, x.lanes)), x.floats)
        result = e.fadd(e.fmul(whole, e.real(math.log(2))), e.fmul(s, series))
        return e.select(e.fcmp_ordered(">", v, e.real(0)), result, e.fsub(v, e.real(math.inf)))

    return x(x), lowered(emit)


# Across lanes


@intrinsic
def total(typing: Any, x: Any) -> Any:
    """The sum of the lanes, in a fixed order."""

    def emit(e: Emitter, v: Any) -> Any:
        while v.type.count > 1:
            v = e.halve(v)
        return e.fpext(e.extract_element(v, I32(0)), ir.DoubleType())

    return types.float64(x), lowered(emit)


@intrinsic
def add_totals(typing: Any, pointer: Any, index: Any, vectors: Any) -> Any:
    """Add the `total` of each of a tuple of 2 or 4 vectors to float64 memory, side by side."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        e, parts = Emitter(context, builder, vectors[0]), cgutils.unpack_tuple(builder, args[2])
        places, run = range(e.vector.lanes), 1
        # Each round interleaves pairs of vectors, and halves the lanes that each one takes up.
        while len(parts) > 1:
            even = [i - run + len(places) if i & run else i for i in places]
            odd, pairs = [i + run for i in even], zip(parts[::2], parts[1::2], strict=True)
            parts = [e.fadd(e.pick(a, b, even), e.pick(a, b, odd)) for a, b in pairs]
            run *= 2
        (v,) = parts
        while v.type.count > run:
            v = e.halve(v)
        e.accumulate(args[0], args[1], v)

    return types.void(types.CPointer(types.float64), types.intp, vectors), lower


@intrinsic(prefer_literal=True)
def deal(typing: Any, lines: Any, stride: Any, x: Any, step: Any, count: Any) -> Any:
    """Deal the lanes of `count` vectors of x, `step` apart, like cards to as many lines.

    `count` is a constant: 3 or a power of two, or 0 for as many as there are lanes.
    """
    vector = Vector(lines.dtype)

    def hands(e: Emitter, deck: list[Any]) -> list[Any]:
        n = vector.lanes
        if len(deck) == 3:
            a, b = e.pick(deck[0], deck[1], range(2 * n)), e.pick(deck[2], deck[2], range(2 * n))
            return [e.pick(a, b, range(i, 3 * n, 3)) for i in range(3)]
        if len(deck) == 1:
            return deck
        pairs = list(zip(deck[::2], deck[1::2], strict=True))
        even = hands(e, [e.pick(a, b, range(0, 2 * n, 2)) for a, b in pairs])
        odd = hands(e, [e.pick(a, b, range(1, 2 * n, 2)) for a, b in pairs])
        return [hand for both in zip(even, odd, strict=True) for hand in both]

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        e, places = Emitter(context, builder, vector), range(count.literal_value or vector.lanes)
        deck = [e.load(e.address(args[2], e.mul(args[3], I64(i))), align=4) for i in places]
        for i, hand in enumerate(hands(e, [e.fpext(v, vector.floats) for v in deck])):
            e.store(hand, e.address(args[0], e.mul(args[1], I64(i))), align=4)

    return types.void(lines, types.intp, x, types.intp, count), lower


@intrinsic
def above(typing: Any, x: Any, bound: Any) -> Any:
    """A bit for each lane, set where it is above the bound or NaN."""

    def emit(e: Emitter, v: Any, bound: Any) -> Any:
        return e.zext(e.bitcast(e.fcmp_unordered(">", v, bound), ir.IntType(x.lanes)), I64)

    return types.int64(x, bound), lowered(emit)


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.true_bit)

    return types.int64(types.int64), lower


@intrinsic
def count_bits(typing: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, _, args: builder.ctpop(args[0])
