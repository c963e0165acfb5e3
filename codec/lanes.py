"""Sixteen float32 lanes as one value inside a kernel, and unaligned access to a payload's bytes.

A compiler does not find the shuffles of a Hadamard transform by itself, nor may it reorder a sum. Each
operation here emits a few instructions of portable LLVM, which become whatever vectors the CPU has. All are
exact or rounded as IEEE 754 says, so results are the same everywhere. Only kernels can call them, and they
leave out the `builder` argument. Lanes also have +, − and *.

A mask is an integer whose bit i belongs to lane i. Memory accesses honour NUMBA_BOUNDSCHECK.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16

Value: TypeAlias = Any  # an LLVM value while code is emitted; to a kernel, lanes or codes

_FLOAT, _INT, _MASK = ir.FloatType(), ir.IntType(32), ir.IntType(LANES)
_FLOATS, _INTS, _FLAGS = (ir.VectorType(lane, LANES) for lane in (_FLOAT, _INT, ir.IntType(1)))


def _numba_type(name: str, vector: Any) -> Any:
    # Numba keys its tables by class, and the cache pickles classes by module and name.
    kind = type(name, (types.Type,), {"__module__": __name__})
    register_model(kind)(lambda manager, numba_type: models.PrimitiveModel(manager, numba_type, vector))
    return kind


LanesType, CodesType = _numba_type("LanesType", _FLOATS), _numba_type("CodesType", _INTS)
_LANES, _CODES = LanesType("lanes"), CodesType("codes")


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


@_operation(types.void, types.uint8[::1], types.intp, types.uint16)
def write_mask(builder: Any, data: _Array, at: Value, mask: Value) -> None:
    builder.store(mask, data.pointer(builder, at, _MASK, 2), align=1)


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


@_operation(_LANES, _LANES)
def hadamard_16(builder: Any, lanes: Value) -> Value:
    """Multiply by H₁₆: at each distance, every pair of lanes (a, b) becomes (a + b, a − b)."""
    # A product with ±1 is exact, so the result is the same whether or not the CPU fuses it with the sum.
    signature = ir.FunctionType(_FLOATS, [_FLOATS] * 3)
    multiply_add = cgutils.get_or_insert_function(builder.module, signature, "llvm.fmuladd.v16f32")
    for distance in (1, 2, 4, 8):
        signs = _FLOATS([-1.0 if lane & distance else 1.0 for lane in range(LANES)])
        lanes = builder.call(multiply_add, [lanes, signs, _partners(builder, lanes, distance)])
    return lanes


@_operation(_LANES, _LANES, types.uint16)
def negate(builder: Any, lanes: Value, mask: Value) -> Value:
    """Change the sign of the lanes in the mask."""
    return builder.select(builder.bitcast(mask, _FLAGS), builder.fneg(lanes), lanes)


@_operation(types.uint16, _LANES, _LANES)
def greater(builder: Any, a: Value, b: Value) -> Value:
    """The mask of a > b."""
    return builder.bitcast(builder.fcmp_ordered(">", a, b), _MASK)


@_operation(_CODES)
def empty_codes(builder: Any) -> Value:
    """Sixteen codes of no bits yet."""
    return _INTS(None)


@_operation(_CODES, _CODES, types.uint16)
def append_bit(builder: Any, codes: Value, mask: Value) -> Value:
    """2 · code + its lane's bit of the mask."""
    return builder.add(builder.add(codes, codes), builder.zext(builder.bitcast(mask, _FLAGS), _INTS))


@_operation(_LANES, _VECTOR, types.intp, _CODES)
def pick_of_8(builder: Any, table: _Array, at: Value, codes: Value) -> Value:
    """table[at + codes], for codes below 8. It takes two instructions with AVX2."""
    entries = builder.load(table.pointer(builder, at, ir.VectorType(_FLOAT, 8), 8), align=4)
    return _look_up(builder, codes, lambda code: builder.extract_element(entries, code))


@_operation(_LANES, _VECTOR, types.intp, _CODES)
def pick_of_16(builder: Any, table: _Array, at: Value, codes: Value) -> Value:
    """table[at + codes], for codes below 16. It takes one instruction with AVX-512."""
    entries = builder.load(table.pointer(builder, at, _FLOATS, LANES), align=4)
    return _look_up(builder, codes, lambda code: builder.extract_element(entries, code))


@_operation(_LANES, _VECTOR, types.intp, _CODES)
def pick(builder: Any, table: _Array, at: Value, codes: Value) -> Value:
    """table[at + codes], for a table of any length."""

    def entry(code: Value) -> Value:
        return builder.load(table.pointer(builder, builder.add(at, builder.zext(code, at.type)), _FLOAT, 1))

    return _look_up(builder, codes, entry)


def _partners(builder: Any, lanes: Value, distance: int) -> Value:
    return builder.shuffle_vector(lanes, lanes, _INTS([lane ^ distance for lane in range(LANES)]))


def _look_up(builder: Any, codes: Value, entry: Callable[[Value], Value]) -> Value:
    lanes = _FLOATS(None)
    for lane in map(_INT, range(LANES)):
        lanes = builder.insert_element(lanes, entry(builder.extract_element(codes, lane)), lane)
    return lanes
