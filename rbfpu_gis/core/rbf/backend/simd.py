"""A SIMD vector of LANES doubles for Numba, with arithmetic, square root, exp, exp2 and log2.

Each element is a *lane*. LLVM maps the vector to whatever registers the processor has. Numba's own vectoriser cannot
keep a block of sums in registers, and without Intel's SVML it calls the scalar exp and log. Functions that take a
`builder` run at compile time, and emit the LLVM instructions for what they describe.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

#: The number of doubles in a vector. Eight fill an AVX-512 register, and LLVM splits them for narrower ones.
LANES = 8
#: The LLVM type of a vector.
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
#: The LLVM type of the same bits, read as integers.
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
#: The LLVM flag that allows a multiplication and an addition to be fused.
_FUSE = ("contract",)


class _Vector(types.Type):
    """The Numba type of a vector."""

    def __init__(self) -> None:
        super().__init__(name="rbfpu_vector")


_VECTOR = _Vector()


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells Numba to hold a `_Vector` as an LLVM vector."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _intrinsic(typer: Callable[..., Any]) -> Any:
    """Return Numba's `intrinsic` of `typer` without a static type, because callers do not pass its first argument."""
    return intrinsic(typer)


def _doubles(value: float) -> Any:
    """Return a constant vector with `value` in every lane."""
    return ir.Constant(_DOUBLES, [value] * LANES)


def _integers(value: int) -> Any:
    """Return a constant vector of integers with `value` in every lane."""
    return ir.Constant(_INTEGERS, [value] * LANES)


def _broadcast(builder: Any, value: Any) -> Any:
    """Emit a vector with the scalar `value` in every lane. A vector is returned as it is."""
    if value.type == _DOUBLES:
        return value
    first = builder.insert_element(ir.Constant(_DOUBLES, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit the address of a vector, for an intrinsic whose first two arguments are an array and an index."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _DOUBLES.as_pointer()), [arguments[1]])


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return vector number `index` of a contiguous float64 array of any shape. Bounds are not checked."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _VECTOR(array, types.intp), build


@_intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write `value` to vector number `index` of a contiguous float64 array of any shape. Bounds are not checked."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _VECTOR), build


@_intrinsic
def broadcast(_: Any, value: Any) -> Any:
    """Return a vector with `value` in every lane."""
    return _VECTOR(types.float64), lambda context, builder, signature, arguments: _broadcast(builder, arguments[0])


def _unary(emit: Callable[..., Any]) -> Any:
    """Return an intrinsic that applies `emit` to one vector."""

    @_intrinsic
    def apply(_: Any, x: Any) -> Any:
        return _VECTOR(_VECTOR), lambda context, builder, signature, arguments: emit(builder, arguments[0])

    return apply


def _binary(emit: Callable[..., Any]) -> Any:
    """Return an intrinsic that applies `emit` to two vectors. A scalar argument is broadcast."""

    @_intrinsic
    def apply(_: Any, x: Any, y: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return emit(builder, *(_broadcast(builder, argument) for argument in arguments))

        return _VECTOR(*(kind if kind == _VECTOR else types.float64 for kind in (x, y))), build

    return apply


def _multiply_add(builder: Any, x: Any, y: Any, z: Any) -> Any:
    """Emit ``x * y + z``."""
    return builder.fadd(builder.fmul(x, y, flags=_FUSE), z, flags=_FUSE)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Emit the polynomial with these ascending `coefficients`.

    The even and the odd terms each take Horner's rule, which halves the dependency chain for one more multiplication.
    """
    square = builder.fmul(x, x)
    even, odd = (
        reduce(lambda total, term: _multiply_add(builder, total, square, term), map(_doubles, reversed(terms)))
        for terms in (coefficients[::2], coefficients[1::2])
    )
    return _multiply_add(builder, odd, x, even)


def _economised(series: list[float], low: float, high: float, degree: int) -> list[float]:
    """Return the coefficients of a power series, cut to `degree` by Chebyshev economisation on [low, high]."""
    coefficients = np.array(series)
    while len(coefficients) > degree + 1:
        chebyshev = np.polynomial.Chebyshev.basis(len(coefficients) - 1, [low, high]).convert(
            kind=np.polynomial.Polynomial
        )
        coefficients = (coefficients - coefficients[-1] / chebyshev.coef[-1] * chebyshev.coef)[:-1]
    return coefficients.tolist()


def _maximum(builder: Any, x: Any, y: Any) -> Any:
    """Emit the greater of `x` and `y` in each lane, or `y` if either is NaN."""
    return builder.select(builder.fcmp_ordered(">", x, y), x, y)


def _sqrt(builder: Any, x: Any) -> Any:
    """Emit the square root of each lane."""
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64"), [x])


def _exp(builder: Any, x: Any) -> Any:
    """Emit ``exp(x)`` for x up to 700."""
    return _exp2(builder, builder.fmul(_maximum(builder, x, _doubles(-700.0)), _doubles(1 / math.log(2))))


def _exp2(builder: Any, x: Any) -> Any:
    """Emit ``2 ** x`` for x from -1020 to 1020, as ``2 ** k * 2 ** rest``.

    Adding ``1.5 * 2 ** 52`` rounds x to k, and leaves k in the low bits.
    """
    shifted = builder.fadd(x, _doubles(1.5 * 2**52))
    rest = builder.fsub(x, builder.fsub(shifted, _doubles(1.5 * 2**52)))
    series = _economised([math.log(2) ** n / math.factorial(n) for n in range(15)], -0.5, 0.5, 11)
    bits = builder.bitcast(_polynomial(builder, rest, series), _INTEGERS)
    return builder.bitcast(builder.add(bits, builder.shl(builder.bitcast(shifted, _INTEGERS), _integers(52))), _DOUBLES)


def _log2(builder: Any, x: Any) -> Any:
    """Emit ``log2(x)`` for positive normal x, as ``k + 2 atanh((m - 1) / (m + 1)) / log(2)``.

    Here ``x = m * 2 ** k``, with m within a factor √2 of 1.
    """
    one, root_half, two_52 = (int(np.float64(value).view(np.int64)) for value in (1.0, math.sqrt(0.5), 2.0**52))
    bits = builder.add(builder.bitcast(x, _INTEGERS), _integers(one - root_half))
    biased = builder.bitcast(builder.or_(builder.lshr(bits, _integers(52)), _integers(two_52)), _DOUBLES)
    k = builder.fsub(biased, _doubles(2.0**52 + 1023))
    m = builder.bitcast(builder.add(builder.and_(bits, _integers(2**52 - 1)), _integers(root_half)), _DOUBLES)
    s = builder.fdiv(builder.fsub(m, _doubles(1.0)), builder.fadd(m, _doubles(1.0)))
    series = _economised([2 / math.log(2) / (2 * n + 1) for n in range(12)], 0, 0.0295, 7)
    return _multiply_add(builder, s, _polynomial(builder, builder.fmul(s, s), series), k)


def _overload_unary(function: Any, emit: Callable[..., Any]) -> None:
    """Make Numba use `emit` when `function` is called on a vector."""
    apply = _unary(emit)
    overload(function)(lambda x: (lambda x: apply(x)) if x == _VECTOR else None)


def _overload_binary(functions: tuple[Any, ...], emit: Callable[..., Any]) -> None:
    """Make Numba use `emit` when one of the `functions` is called with a vector as either argument."""
    apply = _binary(emit)
    for function in functions:
        overload(function)(lambda x, y: (lambda x, y: apply(x, y)) if _VECTOR in (x, y) else None)


_overload_unary(np.sqrt, _sqrt)
_overload_unary(np.exp, _exp)
_overload_unary(np.exp2, _exp2)
_overload_unary(np.log2, _log2)
_overload_binary((np.maximum,), _maximum)
_overload_binary((operator.add, operator.iadd), lambda builder, x, y: builder.fadd(x, y, flags=_FUSE))
_overload_binary((operator.sub, operator.isub), lambda builder, x, y: builder.fsub(x, y, flags=_FUSE))
_overload_binary((operator.mul,), lambda builder, x, y: builder.fmul(x, y, flags=_FUSE))
_overload_binary((operator.truediv,), lambda builder, x, y: builder.fdiv(x, y))
