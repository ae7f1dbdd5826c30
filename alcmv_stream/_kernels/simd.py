"""A float32 vector type for numba, one voxel per lane.

Left to itself, the compiler vectorizes one loop at a time and keeps its sums in memory. With an explicit vector type,
a kernel holds a dozen sums in registers. LLVM lowers it to whatever the processor has. Kernels use +, -, * and / on
vectors, and the intrinsics below. An intrinsic is called with the types of its arguments, and returns its signature
and a function `build` that emits its LLVM code.
"""

import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from alcmv_stream.results import Array


def _vector_width() -> int:
    """16 lanes where numba compiles for AVX-512, and otherwise 8. NUMBA_CPU_FEATURES overrides the processor's own."""
    features = config.CPU_FEATURES
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM does not know this processor
            features = ""
    return 16 if "+avx512f" in features.split(",") else 8


LANES = _vector_width()
_CACHE_LINE_BYTES = 64
_LLVM_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_LLVM_QUAD = ir.VectorType(ir.FloatType(), 4)
_INT32 = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float32x{LANES}")


VECTOR = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _LLVM_VECTOR)


def aligned_zeros(*shape: int) -> Array:
    """Float32 zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    padded = np.zeros(size + _CACHE_LINE_BYTES // 4, np.float32)
    start = -padded.ctypes.data % _CACHE_LINE_BYTES // 4
    return padded[start : start + size].reshape(shape)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _as_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == VECTOR:
        return value
    first = builder.insert_element(_LLVM_VECTOR(None), context.cast(builder, value, kind, types.float32), _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, LANES)(None))


def _is_contiguous_float32(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The vector that starts at a flat index of a contiguous float32 array."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        address = _address(context, builder, array, *args)
        return builder.load(builder.bitcast(address, _LLVM_VECTOR.as_pointer()), align=4)

    return (VECTOR(array, types.intp), build) if _is_contiguous_float32(array) else None


@intrinsic
def load_broadcast(_: Any, array: Any, index: Any) -> Any:
    """The one number at a flat index, in every lane."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _as_vector(context, builder, types.float32, builder.load(_address(context, builder, array, *args)))

    return (VECTOR(array, types.intp), build) if _is_contiguous_float32(array) else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector at a flat index."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1])
        builder.store(args[2], builder.bitcast(address, _LLVM_VECTOR.as_pointer()), align=4)

    return (types.void(array, types.intp, VECTOR), build) if _is_contiguous_float32(array) else None


def _shuffle(builder: Any, a: Any, b: Any, picks: Iterable[int]) -> Any:
    order = list(picks)
    return builder.shuffle_vector(a, b, ir.VectorType(_INT32, len(order))(order))


def _shuffle_within_quads(builder: Any, a: Any, b: Any, pair: tuple[int, int], interleave: bool) -> Any:
    """The same two of each four lanes from `a` and from `b`. Shuffles that leave their four lanes are slow."""
    i, j = pair
    picks = (i, i + LANES, j, j + LANES) if interleave else (i, j, i + LANES, j + LANES)  # those of `b` follow `a`'s
    return _shuffle(builder, a, b, (quad + pick for quad in range(0, LANES, 4) for pick in picks))


def _transpose_quads(builder: Any, quads: list[Any]) -> Iterator[Any]:
    """From four numbers for each lane to four vectors."""
    halves = ((0, 1), (2, 3))
    vectors = []
    for i in range(4):
        joined = quads[i::4]
        while len(joined) > 1:
            pairs = zip(joined[::2], joined[1::2], strict=True)
            joined = [_shuffle(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
        vectors += joined
    for half in halves:
        first = _shuffle_within_quads(builder, vectors[0], vectors[1], half, interleave=True)
        second = _shuffle_within_quads(builder, vectors[2], vectors[3], half, interleave=True)
        for quarter in halves:
            yield _shuffle_within_quads(builder, first, second, quarter, interleave=False)


@intrinsic
def transpose(_: Any, table: Any, rows: Any, first: Any, out: Any) -> Any:
    """Make each of `rows[first : first + LANES]` of a table a lane of `out`. Its width is a multiple of four."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> None:
        width = builder.extract_value(context.make_array(table)(context, builder, args[0]).shape, 1)
        index = width.type
        starts = []
        for lane in range(LANES):
            row = builder.load(_address(context, builder, rows, args[1], builder.add(args[2], index(lane))))
            starts.append(_address(context, builder, table, args[0], builder.mul(builder.zext(row, index), width)))
        vectors = builder.bitcast(_address(context, builder, out, args[3], index(0)), _LLVM_VECTOR.as_pointer())
        with cgutils.for_range_slice(builder, index(0), width, index(4)) as (column, _count):
            addresses = [builder.bitcast(builder.gep(start, [column]), _LLVM_QUAD.as_pointer()) for start in starts]
            quads = [builder.load(address, align=4) for address in addresses]
            for i, vector in enumerate(_transpose_quads(builder, quads)):
                builder.store(vector, builder.gep(vectors, [builder.add(column, index(i))]), align=4)

    supported = _is_contiguous_float32(table) and _is_contiguous_float32(out) and rows.dtype == types.uint32
    return (types.void(table, rows, types.intp, out), build) if supported else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring the cache line at a flat index from memory."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> None:
        address = builder.bitcast(_address(context, builder, array, *args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        for_reading = _INT32(0)
        locality = _INT32(2)
        data_cache = _INT32(1)
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, for_reading, locality, data_cache])

    return types.void(array, types.intp), build


def _lanewise(emit: Callable[..., Any], *kinds: Any) -> Any:
    """The typing and the code of an operation whose arguments are vectors, or numbers for every lane."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return emit(builder, *(_as_vector(context, builder, *pair) for pair in zip(kinds, args, strict=True)))

    return VECTOR(*kinds), build


@intrinsic
def broadcast(_: Any, number: Any) -> Any:
    """One number in every lane."""
    return _lanewise(lambda _, x: x, number)


@intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(_LLVM_VECTOR, [_LLVM_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f32"), [x])

    return _lanewise(emit, vector)


@intrinsic
def clip(_: Any, vector: Any, low: Any, high: Any) -> Any:
    """Like `np.clip`: a NaN stays a NaN."""

    def emit(builder: Any, x: Any, low: Any, high: Any) -> Any:
        x = builder.select(builder.fcmp_ordered(">", low, x), low, x)
        return builder.select(builder.fcmp_ordered("<", high, x), high, x)

    return _lanewise(emit, vector, low, high)


def _define_operator(operators: tuple[Any, ...], instruction: str) -> None:
    """Let Python's operators emit an LLVM instruction wherever one side is a vector."""

    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _lanewise(lambda builder, x, y: getattr(builder, instruction)(x, y, flags=("contract",)), a, b)

    for symbol in operators:
        overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if VECTOR in (a, b) else None)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub,), "fsub")
_define_operator((operator.mul,), "fmul")
_define_operator((operator.truediv,), "fdiv")
