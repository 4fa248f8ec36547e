"""Eight floats at a time, for kernels whose loops are too short for LLVM to vectorise.

Inside a kernel, `load` and `spread` give a `Lanes`, on which + - * / work lane by lane, also with
a float. LLVM maps it to the vector registers that the processor has. Indices are not checked.
"""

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

LANES = 8
TILE = 4  # rows of a matrix product that are formed together
_FLOATS, _INTEGERS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(64), LANES)
_FUSED = ("contract",)


class Lanes(types.Type):  # type: ignore[misc]
    """numba's type of the eight floats."""


_LANES = Lanes("Lanes")
extending.register_model(Lanes)(
    lambda manager, kind: extending.models.PrimitiveModel(manager, kind, _FLOATS)
)


def _spread(builder: Any, x: Any) -> Any:
    if isinstance(x, float):
        return ir.Constant(_FLOATS, [x] * LANES)
    if x.type == _FLOATS:
        return x
    first = builder.insert_element(_FLOATS(ir.Undefined), x, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*(_spread(builder, x) for x in values), flags=_FUSED)

    pairs = (_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)
    extending.type_callable(operation)(lambda _: lambda a, b: _LANES if (a, b) in pairs else None)
    for pair in pairs:
        extending.lower_builtin(operation, *pair)(lower)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _entry(context: Any, builder: Any, kind: Any, value: Any, index: Any) -> Any:
    array = context.make_array(kind)(context, builder, value)
    return cgutils.get_item_pointer(context, builder, kind, array, index)


def _address(context: Any, builder: Any, kind: Any, value: Any, index: Any) -> Any:
    return builder.bitcast(_entry(context, builder, kind, value, index), _FLOATS.as_pointer())


def _intrinsic(function: Callable[..., Any]) -> Any:
    return extending.intrinsic(function)


@_intrinsic
def keep_loops_as_written(_typing: Any) -> Any:
    """Stop LLVM from unrolling and copying this kernel's loops, which only slows compiling."""

    def lower(context: Any, builder: Any, _signature: Any, _values: Any) -> Any:
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return types.none(), lower


@_intrinsic
def load(_typing: Any, array: Any, index: Any) -> Any:
    """Read from an index onwards, along the last axis of a C-ordered array."""

    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        at = cgutils.unpack_tuple(builder, values[1])
        return builder.load(_address(context, builder, array, values[0], at), align=8)

    return _LANES(array, types.UniTuple(types.intp, array.ndim)), lower


@_intrinsic
def store(_typing: Any, array: Any, index: Any, x: Any) -> Any:
    """Write from an index onwards."""

    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        at = cgutils.unpack_tuple(builder, values[1])
        builder.store(values[2], _address(context, builder, array, values[0], at), align=8)
        return context.get_dummy_value()

    return types.none(array, types.UniTuple(types.intp, array.ndim), _LANES), lower


@_intrinsic
def carve(_typing: Any, work: Any, start: Any, shape: Any) -> Any:
    """Return part of a flat array in some shape. NumPy's `reshape` takes far longer to compile."""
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


@_intrinsic
def spread(_typing: Any, x: Any) -> Any:
    """Return a float in every lane."""
    return _LANES(types.float64), lambda _context, builder, _, values: _spread(builder, values[0])


def _reduced(builder: Any, x: Any, combine: Callable[[Any, Any], Any]) -> Any:
    terms = [builder.extract_element(x, ir.IntType(32)(i)) for i in range(LANES)]
    while len(terms) > 1:
        terms = [combine(a, b) for a, b in zip(terms[::2], terms[1::2], strict=True)]
    return terms[0]


@_intrinsic
def sum_of(_typing: Any, x: Any) -> Any:
    """Return the sum of the lanes."""

    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _reduced(builder, values[0], builder.fadd)

    return types.float64(_LANES), lower


@_intrinsic
def largest(_typing: Any, x: Any) -> Any:
    """Return the largest absolute value of the lanes."""

    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        def larger(a: Any, b: Any) -> Any:
            return builder.select(builder.fcmp_ordered(">", a, b), a, b)

        return _reduced(builder, _size(builder, values[0], 1e300), larger)

    return types.float64(_LANES), lower


@_intrinsic
def root(_typing: Any, x: Any) -> Any:
    """Return the square roots."""

    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64")
        return builder.call(function, values)

    return _LANES(_LANES), lower


@_intrinsic
def multiply(_typing: Any, a: Any, rows: Any, b: Any, out: Any, shape: Any) -> Any:
    """Write a[rows[:h], :n] @ b[:n, :w] to `out`, where `shape` is (h, n, w).

    `rows` may be None for the first rows. Whole tiles and lanes are read and written.
    """

    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        height, inner, width = cgutils.unpack_tuple(builder, values[4])
        integer = height.type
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
    """Return the tail over exp(-x^2 / 2) t, where t = 4 / (4 + x) and y = 2 t - 1."""
    t = (y + 1) / 2
    return np.asarray(special.erfcx((4 / t - 4) * math.sqrt(0.5)) / (2 * t))


_POWER_OF_TWO = [math.log(2) ** n / math.factorial(n) for n in range(14)]
_MILLS = chebyshev.cheb2poly(Chebyshev.interpolate(_mills, 21).coef).tolist()
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits


def _polynomial(builder: Any, coefficients: list[float], x: Any) -> Any:
    """Evaluate the even and the odd terms apart, which halves the wait between steps."""
    square, halves = builder.fmul(x, x), []
    for half in (coefficients[::2], coefficients[1::2]):
        value = _spread(builder, half[-1])
        for c in half[-2::-1]:
            value = builder.fmul(value, square, flags=_FUSED)
            value = builder.fadd(value, _spread(builder, c), flags=_FUSED)
        halves.append(value)
    return builder.fadd(builder.fmul(halves[1], x, flags=_FUSED), halves[0], flags=_FUSED)


def _size(builder: Any, x: Any, limit: Any) -> Any:
    size = builder.select(builder.fcmp_ordered("<", x, _spread(builder, 0.0)), builder.fneg(x), x)
    limit = _spread(builder, limit)
    return builder.select(builder.fcmp_ordered("<", size, limit), size, limit)


def _gaussian(builder: Any, x: Any) -> Any:
    exponent = builder.fmul(builder.fmul(x, x), _spread(builder, -0.5 / math.log(2)))
    shifted = builder.fadd(exponent, _spread(builder, _ROUNDER))
    fraction = builder.fsub(exponent, builder.fsub(shifted, _spread(builder, _ROUNDER)))
    bits = builder.add(builder.bitcast(shifted, _INTEGERS), _INTEGERS([1023] * LANES))
    whole = builder.bitcast(builder.shl(bits, _INTEGERS([52] * LANES)), _FLOATS)
    return builder.fmul(_polynomial(builder, _POWER_OF_TWO, fraction), whole)


@_intrinsic
def gaussian(_typing: Any, x: Any, limit: Any) -> Any:
    """Return exp(-x^2 / 2), with |x| cut to a limit of at most 37.5."""

    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _gaussian(builder, _size(builder, *values))

    return _LANES(_LANES, types.float64), lower


@_intrinsic
def upper_tail(_typing: Any, x: Any, limit: Any) -> Any:
    """Return the probability that a standard normal exceeds x, with |x| cut likewise."""

    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        size, one, four = _size(builder, *values), _spread(builder, 1.0), _spread(builder, 4.0)
        t = builder.fdiv(four, builder.fadd(four, size))
        mills = _polynomial(builder, _MILLS, builder.fsub(builder.fadd(t, t), one))
        tail = builder.fmul(builder.fmul(_gaussian(builder, size), t), mills)
        below = builder.fcmp_ordered("<", values[0], _spread(builder, 0.0))
        return builder.select(below, builder.fsub(one, tail), tail)

    return _LANES(_LANES, types.float64), lower
