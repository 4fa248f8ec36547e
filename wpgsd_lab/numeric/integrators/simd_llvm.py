"""The fast versions of the vector operations in simd.py, written as LLVM instructions.

Importing this module tells numba how to compile a call to each function of simd.py. That relies on
private parts of numba, so jit.py runs a kernel as plain Python if the import or the compilation
fails. simd.py says what each operation computes.

The module has three parts: the vector type with its arithmetic, the operations on vectors and
arrays, and the normal distribution. `builder` is always llvmlite's writer of instructions.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.np.arrayobj import populate_array
from numpy.polynomial import Chebyshev, chebyshev
from scipy import special

from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.numeric.integrators import simd
from wpgsd_lab.numeric.integrators.simd import LANES, TILE

_FLOATS, _INTEGERS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(64), LANES)
_FUSED = ("contract",)  # lets LLVM fuse a multiplication and an addition into one instruction


class Lanes(types.Type):  # type: ignore[misc]
    """The numba type of a vector of eight floats."""


_LANES = Lanes("Lanes")
extending.register_model(Lanes)(
    lambda manager, kind: extending.models.PrimitiveModel(manager, kind, _FLOATS)
)


def _spread(builder: Any, x: Any) -> Any:
    """Return a vector with the number x in every lane, or x itself if it is a vector."""
    if isinstance(x, float):
        return ir.Constant(_FLOATS, [x] * LANES)
    if x.type == _FLOATS:
        return x
    first = builder.insert_element(_FLOATS(ir.Undefined), x, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _define_operator(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    """Define an arithmetic operator between two vectors, or between a vector and a float."""

    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*(_spread(builder, x) for x in values), flags=_FUSED)

    pairs = (_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)
    extending.type_callable(operation)(lambda _: lambda a, b: _LANES if (a, b) in pairs else None)
    for pair in pairs:
        extending.lower_builtin(operation, *pair)(lower)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _entry(context: Any, builder: Any, kind: Any, value: Any, index: Any) -> Any:
    """Return a pointer to one entry of an array, whose numba type is `kind`."""
    array = context.make_array(kind)(context, builder, value)
    return cgutils.get_item_pointer(context, builder, kind, array, index)


def _address(context: Any, builder: Any, kind: Any, value: Any, index: Any) -> Any:
    """Return a pointer to the vector that starts at one entry of an array."""
    return builder.bitcast(_entry(context, builder, kind, value, index), _FLOATS.as_pointer())


def _compiles(plain: Callable[..., Any]) -> Callable[[Callable[..., Any]], None]:
    """Return a decorator that registers the compiled version of a function of simd.py.

    The decorated function receives the numba types of the arguments. It returns the signature of
    the call, and a function that writes the call's instructions.
    """

    def register(definition: Callable[..., Any]) -> None:
        @functools.wraps(definition)  # numba reads the names of the arguments
        def signature_of(*kinds: Any) -> Any:
            return definition(*kinds)[0]

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return definition(*signature.args)[1](context, builder, signature, values)

        extending.type_callable(plain)(lambda _context: signature_of)
        extending.lower_builtin(plain, types.VarArg(types.Any))(lower)

    return register


@_compiles(simd.keep_loops_as_written)
def _compile_keep_loops_as_written() -> Any:
    def lower(context: Any, builder: Any, _signature: Any, _values: Any) -> Any:
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return types.none(), lower


@_compiles(simd.load)
def _compile_load(array: Any, index: Any) -> Any:
    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        at = cgutils.unpack_tuple(builder, values[1])
        return builder.load(_address(context, builder, array, values[0], at), align=8)

    return _LANES(array, types.UniTuple(types.intp, array.ndim)), lower


@_compiles(simd.store)
def _compile_store(array: Any, index: Any, x: Any) -> Any:
    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        at = cgutils.unpack_tuple(builder, values[1])
        builder.store(values[2], _address(context, builder, array, values[0], at), align=8)
        return context.get_dummy_value()

    return types.none(array, types.UniTuple(types.intp, array.ndim), _LANES), lower


@_compiles(simd.carve)
def _compile_carve(work: Any, start: Any, shape: Any) -> Any:
    kind = work.copy(ndim=len(shape))

    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        whole, part = (
            context.make_array(work)(context, builder, values[0]),
            context.make_array(kind),
        )
        sides, strides = cgutils.unpack_tuple(builder, values[2]), [whole.itemsize]
        for side in sides[:0:-1]:
            strides.insert(0, builder.mul(strides[0], side))
        array, data = part(context, builder), builder.gep(whole.data, [values[1]])
        populate_array(array, data, sides, strides, whole.itemsize, meminfo=None)
        return array._getvalue()

    return kind(work, types.intp, types.UniTuple(types.intp, len(shape))), lower


@_compiles(simd.spread)
def _compile_spread(x: Any) -> Any:
    return _LANES(types.float64), lambda _context, builder, _, values: _spread(builder, values[0])


def _reduced(builder: Any, x: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Combine the lanes of a vector in pairs until a single number is left."""
    terms = [builder.extract_element(x, ir.IntType(32)(i)) for i in range(LANES)]
    while len(terms) > 1:
        terms = [combine(a, b) for a, b in zip(terms[::2], terms[1::2], strict=True)]
    return terms[0]


@_compiles(simd.sum_of)
def _compile_sum_of(x: Any) -> Any:
    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _reduced(builder, values[0], builder.fadd)

    return types.float64(_LANES), lower


@_compiles(simd.largest)
def _compile_largest(x: Any) -> Any:
    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        def larger(a: Any, b: Any) -> Any:
            return builder.select(builder.fcmp_ordered(">", a, b), a, b)

        return _reduced(builder, _cut_size(builder, values[0], simd.LARGEST), larger)

    return types.float64(_LANES), lower


@_compiles(simd.root)
def _compile_root(x: Any) -> Any:
    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64")
        return builder.call(function, values)

    return _LANES(_LANES), lower


@_compiles(simd.multiply)
def _compile_multiply(a: Any, rows: Any, b: Any, out: Any, shape: Any) -> Any:
    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        height, inner, width = cgutils.unpack_tuple(builder, values[4])
        integer = height.type
        # Each block of TILE rows and LANES columns of the product is summed in registers.
        sums = [cgutils.alloca_once(builder, _FLOATS) for _ in range(TILE)]
        with cgutils.for_range_slice(builder, integer(0), height, integer(TILE)) as (top, _):
            sources = targets = [builder.add(top, integer(r)) for r in range(TILE)]
            if rows != types.none:
                places = [_entry(context, builder, rows, values[1], [r]) for r in targets]
                sources = [builder.load(place) for place in places]
            with cgutils.for_range_slice(builder, integer(0), width, integer(LANES)) as (left, _):
                for running in sums:
                    builder.store(_spread(builder, 0.0), running)
                with cgutils.for_range(builder, inner) as x:
                    row = _address(context, builder, b, values[2], [x.index, left])
                    row = builder.load(row, align=8)
                    for running, r in zip(sums, sources, strict=True):
                        entry = builder.load(_entry(context, builder, a, values[0], [r, x.index]))
                        term = builder.fmul(row, _spread(builder, entry), flags=_FUSED)
                        term = builder.fadd(builder.load(running), term, flags=_FUSED)
                        builder.store(term, running)
                for running, r in zip(sums, targets, strict=True):
                    place = _address(context, builder, out, values[3], [r, left])
                    builder.store(builder.load(running), place, align=8)
        return context.get_dummy_value()

    return types.none(a, rows, b, out, types.UniTuple(types.intp, 3)), lower


# ---- The normal distribution, to 1e-13 relatively -------------------------------------


def _mills(y: Floats) -> Floats:
    """Return the normal tail at x over t exp(-x^2 / 2), with t = 4 / (4 + x) and y = 2 t - 1.

    This ratio is smooth for y in [-1, 1], which covers all x >= 0, so a polynomial fits it well.
    """
    t = (y + 1) / 2
    return np.asarray(special.erfcx((4 / t - 4) * math.sqrt(0.5)) / (2 * t))


# The Taylor series of 2^f, and a polynomial for `_mills`. Higher degrees would cost time, and
# these reach the accuracy above.
_POWER_OF_TWO = [math.log(2) ** n / math.factorial(n) for n in range(14)]
_MILLS = chebyshev.cheb2poly(Chebyshev.interpolate(_mills, 21).coef).tolist()
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits


def _polynomial(builder: Any, coefficients: list[float], x: Any) -> Any:
    """Evaluate a polynomial, whose constant term comes first, by Horner's rule.

    The even and the odd terms are summed separately, so the processor can work on both at once.
    """
    square, halves = builder.fmul(x, x), []
    for half in (coefficients[::2], coefficients[1::2]):
        value = _spread(builder, half[-1])
        for c in half[-2::-1]:
            value = builder.fmul(value, square, flags=_FUSED)
            value = builder.fadd(value, _spread(builder, c), flags=_FUSED)
        halves.append(value)
    return builder.fadd(builder.fmul(halves[1], x, flags=_FUSED), halves[0], flags=_FUSED)


def _cut_size(builder: Any, x: Any, limit: Any) -> Any:
    """Return the smaller of |x| and `limit` in each lane. A NaN gives `limit`."""
    size = builder.select(builder.fcmp_ordered("<", x, _spread(builder, 0.0)), builder.fneg(x), x)
    limit = _spread(builder, limit)
    return builder.select(builder.fcmp_ordered("<", size, limit), size, limit)


def _gaussian(builder: Any, x: Any) -> Any:
    """Return exp(-x^2 / 2) as 2^n times 2^f, for an integer n and a fraction |f| <= 1/2."""
    exponent = builder.fmul(builder.fmul(x, x), _spread(builder, -0.5 / math.log(2)))
    shifted = builder.fadd(exponent, _spread(builder, _ROUNDER))
    fraction = builder.fsub(exponent, builder.fsub(shifted, _spread(builder, _ROUNDER)))
    # A float equals 2^n if it holds n + 1023 above its 52 bits of mantissa, which are all 0.
    bits = builder.add(builder.bitcast(shifted, _INTEGERS), _INTEGERS([1023] * LANES))
    whole = builder.bitcast(builder.shl(bits, _INTEGERS([52] * LANES)), _FLOATS)
    return builder.fmul(_polynomial(builder, _POWER_OF_TWO, fraction), whole)


@_compiles(simd.gaussian)
def _compile_gaussian(x: Any, limit: Any) -> Any:
    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _gaussian(builder, _cut_size(builder, *values))

    return _LANES(_LANES, types.float64), lower


@_compiles(simd.upper_tail)
def _compile_upper_tail(x: Any, limit: Any) -> Any:
    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        size, one, four = _cut_size(builder, *values), _spread(builder, 1.0), _spread(builder, 4.0)
        t = builder.fdiv(four, builder.fadd(four, size))
        mills = _polynomial(builder, _MILLS, builder.fsub(builder.fadd(t, t), one))
        tail = builder.fmul(builder.fmul(_gaussian(builder, size), t), mills)
        below = builder.fcmp_ordered("<", values[0], _spread(builder, 0.0))
        return builder.select(below, builder.fsub(one, tail), tail)

    return _LANES(_LANES, types.float64), lower
