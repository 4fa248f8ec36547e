"""Operations on vectors of eight floats, for kernels whose loops are too short to vectorise.

`load` and `spread` return a vector, on which + - * / work entry by entry, also with a float. An
entry of a vector is called a lane, as usual in SIMD (single instruction, multiple data) code.

The NumPy functions here define the operations, and run whenever a kernel runs as plain Python. In a
compiled kernel, simd_llvm.py replaces each call by vector instructions, which check no index.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from wpgsd_lab.numeric.arrays import Floats, Ints

LANES = 8  # the floats in the widest vector register of common processors, 512 bits
TILE = 4  # rows of a matrix product that the compiled `multiply` forms together
LARGEST = 1e300  # the most that `largest` returns, so that its result is finite


def _run(index: tuple[int, ...]) -> tuple[int | slice, ...]:
    """Return the NumPy index of the `LANES` entries that start at `index`."""
    return *index[:-1], slice(index[-1], index[-1] + LANES)


def keep_loops_as_written() -> None:
    """Ask the compiler not to unroll the calling kernel's loops, which only slows compiling."""


def load(array: Floats, index: tuple[int, ...]) -> Floats:
    """Return the vector that starts at `index`, along the last axis of a C-ordered array."""
    return array[_run(index)].copy()


def store(array: Floats, index: tuple[int, ...], x: Floats) -> None:
    """Write a vector from `index` onwards, along the last axis of a C-ordered array."""
    array[_run(index)] = x


def carve(work: Floats, start: int, shape: tuple[Any, ...]) -> Floats:
    """Return a view, in the given shape, of a workspace's entries from flat index `start` on.

    numba takes far longer to compile `reshape`. A kernel may carve past the end of the workspace to
    learn how much room it needs, but must not use the entries of such an array.
    """
    stop = start + math.prod(shape)
    if stop > work.size:
        return np.broadcast_to(np.nan, shape)
    return work.reshape(-1)[start:stop].reshape(shape)


def spread(x: float) -> Floats:
    """Return a vector with `x` in every lane."""
    return np.full(LANES, x)


def sum_of(x: Floats) -> float:
    """Return the sum of a vector's lanes."""
    total: float = x.sum()
    return total


def largest(x: Floats) -> float:
    """Return the largest absolute value among a vector's lanes, or at most `LARGEST`."""
    size: float = np.fmin(np.abs(x), LARGEST).max()
    return size


def root(x: Floats) -> Floats:
    """Return the square root of each lane."""
    return np.sqrt(x)


def multiply(
    a: Floats, rows: Ints | None, b: Floats, out: Floats, shape: tuple[Any, Any, Any]
) -> None:
    """Write the matrix product a[rows[:h], :n] @ b[:n, :w] to `out`, where `shape` is (h, n, w).

    If `rows` is None, the first h rows of `a` are used. The width w is rounded up to whole vectors.
    Compiled code also rounds h up to a multiple of `TILE`, so the arrays need spare rows.
    """
    height, inner, width = shape
    width = -(-width // LANES) * LANES
    chosen = slice(height) if rows is None else rows[:height]
    out[:height, :width] = a[chosen, :inner] @ b[:inner, :width]


def gaussian(x: Floats, limit: float) -> Floats:
    """Return exp(-x^2 / 2), with |x| cut to `limit`. A limit up to 37.5 prevents underflow."""
    size = np.fmin(np.abs(x), limit)
    return np.asarray(np.exp(-0.5 * size * size))


def upper_tail(x: Floats, limit: float) -> Floats:
    """Return the probability that a standard normal exceeds x, with |x| cut as in `gaussian`."""
    return np.asarray(special.ndtr(-np.fmax(np.fmin(x, limit), -limit)))
