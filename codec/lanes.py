"""Sixteen float32 lanes as one value inside a kernel, and unaligned access to a payload's bytes.

A compiler does not find the shuffles of a Hadamard transform by itself, nor may it reorder a sum. Each
operation here emits a few instructions of portable LLVM, which become whatever vectors the CPU has. All are
exact or rounded as IEEE 754 says, so results are the same everywhere. Only kernels can call them, and they
leave out the `builder` argument. Lanes also have +, − and *.

A mask is an integer whose bit i belongs to lane i, and flags are the same inside a vector register. Only
AVX-512 turns one into the other for free. Memory accesses honour NUMBA_BOUNDSCHECK.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16

Value: TypeAlias = Any  # an LLVM value while code is emitted; to a kernel, lanes, codes or flags

_HAS_AVX512 = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]  # (system, CPU, features)
_REGISTER_LANES = 16 if _HAS_AVX512 else 8

_FLOAT, _INT, _MASK = ir.FloatType(), ir.IntType(32), ir.IntType(LANES)
_FLOATS, _INTS, _BOOLS = (ir.VectorType(lane, LANES) for lane in (_FLOAT, _INT, ir.IntType(1)))
_SIGN_BIT = 1 << 31


def _numba_type(name: str, vector: Any) -> Any:
    # Numba keys its tables by class, and the cache pickles classes by module and name.
    kind = type(name, (types.Type,), {"__module__": __name__})
    register_model(kind)(lambda manager, numba_type: models.PrimitiveModel(manager, numba_type, vector))
    return kind


LanesType, CodesType = _numba_type("LanesType", _FLOATS), _numba_type("CodesType", _INTS)
FlagsType = _numba_type("FlagsType", _BOOLS)
_LANES, _CODES, _FLAGS = LanesType("lanes"), CodesType("codes"), FlagsType("flags")
_FOUR_LANES = types.UniTuple(_LANES, 4)


class _Array(NamedTuple):
    """A contiguous array that was passed to an operation."""

    context: Any
    fields: Any

    def pointer(self, builder: Any, at: Value, to: Any, items: int) -> Value:
        """Point to the `items` elements from index `at` on, as one value of type `to`."""
        if self.context.enable_boundscheck:
            for index in (at, builder.add(at, at.type(items - 1))):
                cgutils.do_boundscheck(self.context, builder, index, self.fields.nitems)
        return builder.bitcast(builder.gep(self.fields.data, [at]), to.as_pointer())


def _operation(result: Any, *parameters: Any) -> Callable[[Callable[..., Value]], Any]:
    """Make a function that emits LLVM callable from kernels. Numbers are cast to the parameters' types."""

    def decorate(emit: Callable[..., Value]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Value:
            values = cgutils.unpack_tuple(builder, packed[0])
            arguments = [
                _Array(context, context.make_array(given)(context, builder, value))
                if isinstance(given, types.Array)
                else context.cast(builder, value, given, wanted)
                for value, given, wanted in zip(values, signature.args[0], parameters, strict=True)
            ]
            emitted = emit(builder, *arguments)
            return context.get_dummy_value() if result == types.void else emitted

        def resolve(typing: Any, *given: Any) -> Any:
            if all(typing.can_convert(*pair) is not None for pair in zip(given, parameters, strict=True)):
                return result(types.StarArgTuple(given)), generate
            return None

        resolve.__name__ = emit.__name__
        return intrinsic(resolve)

    return decorate


def _register_operator(symbol: Any, instruction: str) -> None:
    type_callable(symbol)(lambda _: lambda a, b: _LANES if a == b == _LANES else None)
    lower_builtin(symbol, LanesType, LanesType)(
        lambda context, builder, signature, operands: getattr(builder, instruction)(*operands)
    )


_register_operator(operator.add, "fadd")
_register_operator(operator.sub, "fsub")
_register_operator(operator.mul, "fmul")

_VECTOR = types.Array(types.float32, 1, "C", readonly=True)
_BYTES = types.Array(types.uint8, 1, "C", readonly=True)


@_operation(_LANES, _VECTOR, types.intp)
def load(builder: Any, vector: _Array, at: Value) -> Value:
    """vector[at : at + 16]"""
    return builder.load(vector.pointer(builder, at, _FLOATS, LANES), align=4)


@_operation(types.void, types.float32[::1], types.intp, _LANES)
def store(builder: Any, vector: _Array, at: Value, lanes: Value) -> None:
    """vector[at : at + 16] = lanes"""
    builder.store(lanes, vector.pointer(builder, at, _FLOATS, LANES), align=4)


@_operation(types.void, _VECTOR, types.intp)
def prefetch(builder: Any, vector: _Array, at: Value) -> None:
    """Start to bring vector[at] into the cache. It is only a hint, so `at` may lie past the end."""
    address = builder.bitcast(builder.gep(vector.fields.data, [at]), cgutils.voidptr_t)
    signature = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
    hint = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(hint, [address, _INT(0), _INT(2), _INT(1)])  # to read, into the second level, as data


@_operation(types.uint16, _BYTES, types.intp)
def read_mask(builder: Any, data: _Array, at: Value) -> Value:
    """The mask in the two bytes from data[at] on."""
    return builder.load(data.pointer(builder, at, _MASK, 2), align=1)


@_operation(types.void, types.uint8[::1], types.intp, _FLAGS)
def write_mask(builder: Any, data: _Array, at: Value, flags: Value) -> None:
    """Put the flags' mask in the two bytes from data[at] on, one register's part at a time."""
    part_type = ir.IntType(_REGISTER_LANES)
    for first in range(0, LANES, _REGISTER_LANES):
        part = builder.bitcast(_take(builder, flags, flags, range(first, first + _REGISTER_LANES)), part_type)
        address = data.pointer(builder, builder.add(at, at.type(first // 8)), part_type, _REGISTER_LANES // 8)
        builder.store(part, address, align=1)


@_operation(types.float32, _BYTES, types.intp)
def read_float(builder: Any, data: _Array, at: Value) -> Value:
    """The float32 in the four bytes from data[at] on."""
    return builder.load(data.pointer(builder, at, _FLOAT, 4), align=1)


@_operation(_LANES, types.float32)
def broadcast(builder: Any, number: Value) -> Value:
    """The number in every lane."""
    first = builder.insert_element(_FLOATS(None), number, _INT(0))
    return builder.shuffle_vector(first, first, _INTS(None))


@_operation(types.float32, _LANES)
def total(builder: Any, lanes: Value) -> Value:
    """The sum of the lanes, always in the same order."""
    for distance in (8, 4, 2, 1):
        lanes = builder.fadd(lanes, _partners(builder, lanes, distance))
    return builder.extract_element(lanes, _INT(0))


@_operation(_FOUR_LANES, _FOUR_LANES)
def hadamard_16(builder: Any, four: Value) -> Value:
    """Multiply each of four by H₁₆: at each distance, every pair of lanes (a, b) becomes (a + b, a − b).

    The four take turns, so that the CPU has other work while it waits for a result.
    """
    # A product with ±1 is exact, so the result is the same whether or not the CPU fuses it with the sum.
    signature = ir.FunctionType(_FLOATS, [_FLOATS] * 3)
    multiply_add = cgutils.get_or_insert_function(builder.module, signature, "llvm.fmuladd.v16f32")
    vectors = cgutils.unpack_tuple(builder, four)
    for distance in (1, 2, 4, 8):
        signs = _FLOATS([-1.0 if lane & distance else 1.0 for lane in range(LANES)])
        vectors = [
            builder.call(multiply_add, [lanes, signs, _partners(builder, lanes, distance)])
            for lanes in vectors
        ]
    return cgutils.pack_array(builder, vectors)


@_operation(_LANES, _LANES, types.uint16)
def negate(builder: Any, lanes: Value, mask: Value) -> Value:
    """Change the sign of the lanes in the mask."""
    if _HAS_AVX512:
        return builder.select(builder.bitcast(mask, _BOOLS), builder.fneg(lanes), lanes)
    sign_bits = _spread(builder, mask, _SIGN_BIT)
    return builder.bitcast(builder.xor(builder.bitcast(lanes, _INTS), sign_bits), _FLOATS)


@_operation(_LANES, _LANES)
def absolute(builder: Any, lanes: Value) -> Value:
    """Drop the signs."""
    magnitudes = builder.and_(builder.bitcast(lanes, _INTS), _INTS([_SIGN_BIT - 1] * LANES))
    return builder.bitcast(magnitudes, _FLOATS)


@_operation(_FLAGS, _LANES, _LANES)
def greater(builder: Any, a: Value, b: Value) -> Value:
    """The flags of a > b."""
    return builder.fcmp_ordered(">", a, b)


@_operation(_CODES)
def empty_codes(builder: Any) -> Value:
    """Sixteen codes of no bits yet."""
    return _INTS(None)


@_operation(_CODES, _CODES, _FLAGS)
def append_flags(builder: Any, codes: Value, flags: Value) -> Value:
    """2 · code + its lane's flag."""
    return builder.add(builder.add(codes, codes), builder.zext(flags, _INTS))


@_operation(_CODES, _CODES, types.uint16)
def append_mask(builder: Any, codes: Value, mask: Value) -> Value:
    """2 · code + its lane's bit of the mask."""
    bits = builder.zext(builder.bitcast(mask, _BOOLS), _INTS) if _HAS_AVX512 else _spread(builder, mask, 1)
    return builder.add(builder.add(codes, codes), bits)


def _short_pick(count: int) -> Any:
    """Make the operation table[at + codes] for codes below `count`, which keeps the table in registers."""

    def pick_from_registers(builder: Any, table: _Array, at: Value, codes: Value) -> Value:
        return _pick_in_registers(builder, table, at, codes, count)

    return _operation(_LANES, _VECTOR, types.intp, _CODES)(pick_from_registers)


pick_of_8, pick_of_16, pick_of_32 = _short_pick(8), _short_pick(16), _short_pick(32)


@_operation(_LANES, _VECTOR, types.intp, _CODES)
def pick(builder: Any, table: _Array, at: Value, codes: Value) -> Value:
    """table[at + codes], for a table of any length."""

    def entry(code: Value) -> Value:
        return builder.load(table.pointer(builder, builder.add(at, builder.zext(code, at.type)), _FLOAT, 1))

    return _look_up(builder, codes, entry)


def _pick_in_registers(builder: Any, table: _Array, at: Value, codes: Value, count: int) -> Value:
    """table[at + codes % count]. One instruction picks from one register, so a longer table is halved."""
    if count <= _REGISTER_LANES:
        entries = builder.load(table.pointer(builder, at, ir.VectorType(_FLOAT, count), count), align=4)
        codes = builder.and_(codes, _INTS([count - 1] * LANES))
        return _look_up(builder, codes, lambda code: builder.extract_element(entries, code))
    half = count // 2
    lower = _pick_in_registers(builder, table, at, codes, half)
    upper = _pick_in_registers(builder, table, builder.add(at, at.type(half)), codes, half)
    in_upper = builder.icmp_unsigned("!=", builder.and_(codes, _INTS([half] * LANES)), _INTS(None))
    return builder.select(in_upper, upper, lower)


def _spread(builder: Any, mask: Value, number: int) -> Value:
    """`number` in the lanes of the mask and 0 in the others, from a table with a row for each byte."""
    name, row_type = f"spread_{number}", ir.VectorType(_INT, 8)
    table = builder.module.globals.get(name)
    if table is None:
        rows = [row_type([number * (byte >> lane & 1) for lane in range(8)]) for byte in range(256)]
        table = cgutils.global_constant(builder.module, name, ir.ArrayType(row_type, 256)(rows))
    mask = builder.zext(mask, _INT)
    low_byte, high_byte = builder.and_(mask, _INT(255)), builder.lshr(mask, _INT(8))
    low, high = (builder.load(builder.gep(table, [_INT(0), byte])) for byte in (low_byte, high_byte))
    return _take(builder, low, high, range(LANES))


def _partners(builder: Any, lanes: Value, distance: int) -> Value:
    positions = [lane ^ distance for lane in range(LANES)]
    if distance != 4 or _HAS_AVX512:
        return _take(builder, lanes, lanes, positions)
    # This swaps a register's halves. If it sees one source LLVM uses vpermpd, which on AMD is slower than the
    # vperm2f128 that it uses for two. The fence hides that they are the same.
    signature = ir.FunctionType(_FLOATS, [_FLOATS])
    fence = cgutils.get_or_insert_function(builder.module, signature, "llvm.arithmetic.fence.v16f32")
    twin = builder.call(fence, [lanes])
    return _take(builder, lanes, twin, [at if at & distance else LANES + at for at in positions])


def _take(builder: Any, a: Value, b: Value, positions: Sequence[int]) -> Value:
    """The elements at these positions of a and b laid end to end."""
    return builder.shuffle_vector(a, b, ir.VectorType(_INT, len(positions))(list(positions)))


def _look_up(builder: Any, codes: Value, entry: Callable[[Value], Value]) -> Value:
    lanes = _FLOATS(None)
    for lane in map(_INT, range(LANES)):
        lanes = builder.insert_element(lanes, entry(builder.extract_element(codes, lane)), lane)
    return lanes
