"""A vector of LANES doubles for Numba, with arithmetic, exp and log.

LLVM maps it to whatever registers the processor has. Numba's own vectoriser cannot keep a block of sums in registers,
and without Intel's SVML it calls the scalar exp and log.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_FUSE = ("contract",)


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name="rbfpu_vector")


_VECTOR = _Vector()


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _intrinsic(typer: Callable[..., Any]) -> Any:
    """Untyped, since callers do not pass the first argument, which is Numba's own."""
    return intrinsic(typer)


def _doubles(value: float) -> Any:
    return ir.Constant(_DOUBLES, [value] * LANES)


def _integers(value: int) -> Any:
    return ir.Constant(_INTEGERS, [value] * LANES)


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _DOUBLES:
        return value
    first = builder.insert_element(ir.Constant(_DOUBLES, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _DOUBLES.as_pointer()), [arguments[1]])


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Vector number `index` of a contiguous float64 array, whatever its shape. Not checked against its size."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _VECTOR(array, types.intp), build


@_intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _VECTOR), build


@_intrinsic
def spread(_: Any, value: Any) -> Any:
    """A vector with `value` in every lane."""
    return _VECTOR(types.float64), lambda context, builder, signature, arguments: _spread(builder, arguments[0])


def _unary(emit: Callable[..., Any]) -> Any:
    @_intrinsic
    def apply(_: Any, x: Any) -> Any:
        return _VECTOR(_VECTOR), lambda context, builder, signature, arguments: emit(builder, arguments[0])

    return apply


def _binary(emit: Callable[..., Any]) -> Any:
    @_intrinsic
    def apply(_: Any, x: Any, y: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return emit(builder, *(_spread(builder, argument) for argument in arguments))

        return _VECTOR(*(kind if kind == _VECTOR else types.float64 for kind in (x, y))), build

    return apply


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Estrin's scheme, whose short dependency chains keep the multipliers busy."""
    terms = [_doubles(value) for value in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        merged = [builder.fadd(builder.fmul(high, x, flags=_FUSE), low, flags=_FUSE) for low, high in pairs]
        terms, x = merged + terms[2 * len(merged) :], builder.fmul(x, x)
    return terms[0]


def _economised(series: list[float], low: float, high: float, degree: int) -> list[float]:
    """The power series cut to `degree` by Chebyshev economisation on [low, high]."""
    coefficients = np.array(series)
    while len(coefficients) > degree + 1:
        wave = np.polynomial.Chebyshev.basis(len(coefficients) - 1, [low, high]).convert(kind=np.polynomial.Polynomial)
        coefficients = (coefficients - coefficients[-1] / wave.coef[-1] * wave.coef)[:-1]
    return coefficients.tolist()


def _maximum(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", x, y), x, y)


def _sqrt(builder: Any, x: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64"), [x])


def _exp(builder: Any, x: Any) -> Any:
    """For x up to 700: ``2 ** k * exp(rest)``, where adding 1.5 * 2 ** 52 leaves k in the low bits."""
    x = _maximum(builder, x, _doubles(-700.0))
    shifted = builder.fadd(builder.fmul(x, _doubles(1 / math.log(2)), flags=_FUSE), _doubles(1.5 * 2**52), flags=_FUSE)
    k = builder.fsub(shifted, _doubles(1.5 * 2**52))
    rest = builder.fsub(x, builder.fmul(k, _doubles(math.log(2)), flags=_FUSE), flags=_FUSE)
    series = _economised([1 / math.factorial(n) for n in range(15)], -0.35, 0.35, 11)
    bits = builder.bitcast(_polynomial(builder, rest, series), _INTEGERS)
    return builder.bitcast(builder.add(bits, builder.shl(builder.bitcast(shifted, _INTEGERS), _integers(52))), _DOUBLES)


def _log(builder: Any, x: Any) -> Any:
    """For normal x above 0: ``k log 2 + 2 atanh((m - 1) / (m + 1))``, with the mantissa m within a factor √2 of 1."""
    one, root_half, two_52 = (int(np.float64(value).view(np.int64)) for value in (1.0, math.sqrt(0.5), 2.0**52))
    bits = builder.add(builder.bitcast(x, _INTEGERS), _integers(one - root_half))
    biased = builder.bitcast(builder.or_(builder.lshr(bits, _integers(52)), _integers(two_52)), _DOUBLES)
    k = builder.fsub(biased, _doubles(2.0**52 + 1023))
    m = builder.bitcast(builder.add(builder.and_(bits, _integers(2**52 - 1)), _integers(root_half)), _DOUBLES)
    s = builder.fdiv(builder.fsub(m, _doubles(1.0)), builder.fadd(m, _doubles(1.0)))
    series = _polynomial(builder, builder.fmul(s, s), _economised([2 / (2 * n + 1) for n in range(12)], 0, 0.0295, 7))
    return builder.fadd(builder.fmul(s, series, flags=_FUSE), builder.fmul(k, _doubles(math.log(2))), flags=_FUSE)


def _teach_unary(function: Any, emit: Callable[..., Any]) -> None:
    apply = _unary(emit)
    overload(function)(lambda x: (lambda x: apply(x)) if x == _VECTOR else None)


def _teach_binary(functions: tuple[Any, ...], emit: Callable[..., Any]) -> None:
    apply = _binary(emit)
    for function in functions:
        overload(function)(lambda x, y: (lambda x, y: apply(x, y)) if _VECTOR in (x, y) else None)


_teach_unary(np.sqrt, _sqrt)
_teach_unary(np.exp, _exp)
_teach_unary(np.log, _log)
_teach_binary((np.maximum,), _maximum)
_teach_binary((operator.add, operator.iadd), lambda builder, x, y: builder.fadd(x, y, flags=_FUSE))
_teach_binary((operator.sub, operator.isub), lambda builder, x, y: builder.fsub(x, y, flags=_FUSE))
_teach_binary((operator.mul,), lambda builder, x, y: builder.fmul(x, y, flags=_FUSE))
_teach_binary((operator.truediv,), lambda builder, x, y: builder.fdiv(x, y))
