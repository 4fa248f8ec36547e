"""First-crossing probabilities of many statistics, by quasi-Monte Carlo on fixed Sobol points.

As in plackett.py, the result is a sum of orthant probabilities. For each statistic j from index
`first` on, the term is the probability that j crosses its bound z and no statistic before j does.
Each term is integrated by the separation of variables of Genz (1992).

The module has three parts: a normal distribution that vectorises, the kernels, and the points with
the rule that uses them. Callers supply all workspace and the loops are plain, which keeps the first
compilation short.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from wpgsd_lab.numeric.arrays import MOST_STATISTICS, Floats, Ints, Words
from wpgsd_lab.numeric.integrators.quadrature import Spend
from wpgsd_lab.numeric.jit import helper, lean_kernel

BLOCK = 256  # Sobol points taken together, so that the loops over them vectorise
BLOCK_BITS = 8  # BLOCK is 2 to this power
_NO_VARIANCE = 1e-11  # a smaller conditional variance is a rounded 0
_REPLICATES = 10  # independent scramblings, whose spread estimates the error
_STANDARD_ERRORS = 4.8  # Student's t with 9 degrees of freedom, two-sided 99.9%
_INDEX_BITS = 19  # a replicate has at most 2**19 points
_DIGITS = 30  # the binary digits of a coordinate, which fit in a signed 32-bit integer
_ROUGH_BLOCKS = 2  # for the cheap values of a root search, where speed matters more than accuracy
_BLOCKS_PER_CALL = 64  # compiled code cannot be interrupted, so calls are kept short
_APPROXIMATION = 2e-8  # the relative error allowed for `_cdf` and `_quantile`


# ---- The normal distribution without branches or calls --------------------------------
#
# Calls to libm would stop the loops over Sobol points from vectorising. These polynomial
# forms are interpolated from SciPy's functions and are good to about 1e-9.


def _fit(f: Callable[[Floats], Floats], low: float, high: float, degree: int) -> tuple[float, ...]:
    """Return the coefficients, highest power first, of a Chebyshev interpolant of f on a range."""
    series = Chebyshev.interpolate(f, degree, domain=[low, high]).convert(kind=Polynomial)
    return tuple(float(c) for c in series.coef[::-1])


# Each range covers the arguments that `_cdf` and `_quantile` form below.
_POWER_OF_TWO = _fit(np.exp2, -0.5, 0.5, 7)
_ATANH = _fit(lambda s: np.arctanh(np.sqrt(s)) / np.sqrt(s), 0.0, 1 / 9, 5)
_MILLS = _fit(lambda t: special.erfcx((4 / t - 4) * math.sqrt(0.5)) / (2 * t), 4 / 42, 1.0, 13)
_QUANTILE = _fit(lambda s: -special.ndtri_exp(-0.5 / s**4) * s * s, 0.162, 0.922, 13)


@helper
def _bits(x: float) -> np.int64:
    """Return the 64 bits of a float as an integer."""
    return np.float64(x).view(np.int64)


@helper
def _from_bits(bits: np.int64) -> np.float64:
    """Return the float that has these 64 bits."""
    return np.int64(bits).view(np.float64)


@helper
def _horner(coefficients: tuple[float, ...], x: float) -> float:
    """Evaluate a polynomial whose coefficients start with the highest power."""
    total = 0.0
    for c in coefficients:
        total = total * x + c
    return total


@helper
def _cdf(x: float) -> float:
    """Return the standard normal distribution function. |x| is cut at 37.5 to avoid underflow."""
    size = abs(x) if abs(x) < 37.5 else 37.5
    # Write exp(-x^2 / 2) as 2^n times 2^f, with n an integer and |f| <= 1/2. The bits of the float
    # 2^n are n + 1023, above 52 zeros.
    exponent = size * size * (-0.5 / math.log(2.0))
    shifted = exponent + 1.5 * 2.0**52  # leaves the nearest integer in the low bits
    gaussian = _horner(_POWER_OF_TWO, exponent - (shifted - 1.5 * 2.0**52))
    gaussian *= _from_bits((_bits(shifted) + 1023) << 52)
    # The ratio of the tail to t exp(-x^2 / 2) is a smooth function of t.
    t = 4 / (4 + size)
    tail: float = gaussian * t * _horner(_MILLS, t)
    return tail if x < 0 else 1 - tail


@helper
def _quantile(p: float) -> float:
    """Return the standard normal quantile of p."""
    tail = p if p < 0.5 else 1 - p
    # Take the logarithm of the tail from its binary exponent and its mantissa m in [1, 2), using
    # log m = 2 atanh((m - 1) / (m + 1)).
    bits = _bits(tail if tail > 1e-307 else 1e-307)
    mantissa = _from_bits((bits & 0xFFFFFFFFFFFFF) | 0x3FF0000000000000)
    exponent = _from_bits((bits >> 52) | 0x4330000000000000) - (2.0**52 + 1023)
    s = (mantissa - 1) / (mantissa + 1)
    # The quantile is r = sqrt(-2 log tail) times a smooth function of 1 / sqrt(r).
    r = math.sqrt(-2 * (exponent * math.log(2.0) + 2 * s * _horner(_ATANH, s * s)))
    size = r * _horner(_QUANTILE, 1 / math.sqrt(r))
    return -size if p < 0.5 else size


# ---- Genz's separation of variables ---------------------------------------------------


@lean_kernel
def order_variables(
    z: Floats, corr: Floats, first: int, factors: Floats, columns: Ints, work: Floats
) -> None:
    """Compute a Cholesky factor for each term, with the variables in an order that reduces error.

    The crossing variable comes first. Each later pivot is the variable with the lowest standardised
    limit, given that the earlier variables are at their truncated means.

    This fills `factors[term, i]`, the loadings of statistic i on independent normals, and
    `columns[term, i]`, the last normal that statistic i loads on. A statistic with no variance left
    shares a column with an earlier statistic (Genz and Kwong 2000), so the integrand stays
    continuous for a singular matrix. On entry `factors` must be 0 and `columns` -1.
    """
    for j in range(first, z.size):
        factor, column = factors[j - first], columns[j - first]
        variance, limit = work[0], work[1]
        for i in range(j + 1):
            variance[i], limit[i] = 1.0, (-z[i] if i == j else z[i])
        pivot, rank = j, 0
        while pivot >= 0:
            sd = math.sqrt(variance[pivot])
            c = limit[pivot] / sd
            # The mean of a standard normal below c. Far in the tail it is close to c.
            mean = c if c < -30 else -math.exp(-0.5 * c * c) / math.sqrt(2 * math.pi) / _cdf(c)
            chosen, pivot, tightest = pivot, -1, math.inf
            for i in range(j + 1):
                if column[i] >= 0:
                    continue
                loading = corr[i, chosen] * (-1.0 if (i == j) != (chosen == j) else 1.0)
                for a in range(rank):
                    loading -= factor[i, a] * factor[chosen, a]
                loading /= sd
                factor[i, rank] = loading
                variance[i] -= loading * loading
                limit[i] -= loading * mean
                if i == chosen or variance[i] < _NO_VARIANCE:
                    column[i] = rank
                elif limit[i] / math.sqrt(variance[i]) < tightest:
                    pivot, tightest = i, limit[i] / math.sqrt(variance[i])
            rank += 1


@lean_kernel
def separate_variables(
    z: Floats,
    first: int,
    factors: Floats,
    columns: Ints,
    points: Words,
    offsets: Words,
    work: Floats,
) -> float:
    """Return the integrand's mean over some blocks of one scrambled Sobol sequence.

    `points[d]` is coordinate d of the first block, and `offsets[block, term, d]` the
    digital shift that moves it to a later block.
    """
    low, high, centre, product = work[0], work[1], work[2], work[3]
    total = 0.0
    for j in range(first, z.size):
        factor, column = factors[j - first], columns[j - first]
        rank = 0
        for i in range(j + 1):
            rank = max(rank, column[i] + 1)
        for block in range(offsets.shape[0]):
            for q in range(BLOCK):
                product[q] = 1.0
            for d in range(rank):
                for q in range(BLOCK):
                    # 40 standard deviations stand for no limit.
                    low[q], high[q] = -40.0, 40.0
                # Each statistic in column d limits normal d, given the normals drawn before it.
                two_sided = False
                for i in range(j + 1):
                    if column[i] != d:
                        continue
                    limit = (-z[i] if i == j else z[i]) / factor[i, d]
                    for q in range(BLOCK):
                        centre[q] = limit
                    for a in range(d):
                        slope, normal = factor[i, a] / factor[i, d], work[4 + a]
                        for q in range(BLOCK):
                            centre[q] -= slope * normal[q]
                    if factor[i, d] > 0:
                        for q in range(BLOCK):
                            high[q] = centre[q] if centre[q] < high[q] else high[q]
                    else:
                        two_sided = True
                        for q in range(BLOCK):
                            low[q] = centre[q] if centre[q] > low[q] else low[q]
                # Turn `high` into the probability of the interval, and `low` into that below it.
                for q in range(BLOCK):
                    high[q] = _cdf(high[q])
                if two_sided:
                    for q in range(BLOCK):
                        low[q] = _cdf(low[q])
                        high[q] = high[q] - low[q] if high[q] > low[q] else 0.0
                else:
                    for q in range(BLOCK):
                        low[q] = 0.0
                for q in range(BLOCK):
                    product[q] *= high[q]
                # Draw normal d within its interval by inversion. The last normal needs no draw.
                if d < rank - 1:
                    shift, coordinate, normal = offsets[block, j - first, d], points[d], work[4 + d]
                    for q in range(BLOCK):
                        u = (np.int32(coordinate[q] ^ shift) + 0.5) * 2.0**-30
                        centre[q] = low[q] + u * high[q]
                    for q in range(BLOCK):
                        normal[q] = _quantile(centre[q])
            for q in range(BLOCK):
                total += product[q]
    return total / (BLOCK * len(offsets))


@functools.cache
def _sequences() -> tuple[Words, Words, Words]:
    """Return the independently scrambled Sobol sequences, as three arrays by replicate.

    The first holds the points of the first block. The second holds the digital shifts (exclusive
    or) that turn the first block into each later block. The third holds a random digital shift for
    each term of the sum.
    """
    from scipy.stats import qmc  # slow to import, and small designs do without it

    engine = qmc.Sobol(MOST_STATISTICS, scramble=False, bits=_DIGITS)
    directions = np.empty((_INDEX_BITS, MOST_STATISTICS), np.int32)
    for bit in range(_INDEX_BITS):  # in Gray-code order, point 2**(bit + 1) - 1 is a direction
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        directions[bit] = engine.random(1)[0] * 2**_DIGITS

    # Matousek's linear scrambling. RandomState's stream is frozen across NumPy releases.
    random = np.random.RandomState(20220101)
    scrambled = np.zeros((_INDEX_BITS, _REPLICATES, MOST_STATISTICS), np.int32)
    for digit in range(_DIGITS):
        column = random.randint(2**digit, 2 ** (digit + 1), scrambled.shape[1:], np.int32)
        scrambled ^= ((directions >> digit) & 1)[:, None] * column
    shifts = random.randint(0, 2**_DIGITS, (_REPLICATES, *[MOST_STATISTICS] * 2), np.int32)

    def span(basis: Words) -> Words:
        """Return the exclusive or of every subset of the basis vectors."""
        points = np.zeros_like(basis[:1])
        for vector in basis:
            points = np.concatenate([points, points ^ vector])
        return points

    first_blocks = np.ascontiguousarray(span(scrambled[:BLOCK_BITS]).transpose(1, 2, 0))
    return first_blocks, span(scrambled[BLOCK_BITS:]).transpose(1, 0, 2), shifts


class Sobol:
    """The quasi-Monte Carlo rule, whose error is estimated from the spread of the replicates.

    The variables are ordered for the first bounds that the rule receives. That order is then kept,
    so that rough values are smooth during a root search.
    """

    checks_itself = True

    def __init__(self, corr: Floats, first: int) -> None:
        size = len(corr)
        self._corr, self._first = corr, first
        self._factors = np.zeros((size - first, size, size))
        self._columns = np.full((size - first, size), -1, np.int64)
        self._work = np.empty((size + 4, BLOCK))

    def _total(self, z: Floats, replicate: int, start: int, stop: int) -> float:
        """Sum the integrand's means over blocks `start` to `stop` of one replicate."""
        ordering = self._first, self._factors, self._columns
        if self._columns[0, 0] < 0:
            order_variables(z, self._corr, *ordering, self._work)
        points, offsets, shifts = (array[replicate] for array in _sequences())
        shifts = shifts[: len(self._factors), : z.size]
        total = 0.0
        for block in range(start, stop, _BLOCKS_PER_CALL):
            moved = offsets[block : min(block + _BLOCKS_PER_CALL, stop), None, : z.size] ^ shifts
            total += len(moved) * separate_variables(z, *ordering, points, moved, self._work)
        return total

    def spend(self, z: list[float], rtol: float | None, expected: float, with_slope: bool) -> Spend:
        """Return the probability and its error, doubling the points until `rtol` or their limit."""
        if rtol is None:
            return self._total(np.array(z), 0, 0, _ROUGH_BLOCKS) / _ROUGH_BLOCKS, 0.0, 0.0
        bounds, totals = np.array(z), np.zeros(_REPLICATES)
        done, blocks, error = 0, 2, 0.0
        while True:
            totals += [self._total(bounds, r, done, blocks) for r in range(_REPLICATES)]
            value = float(totals.mean()) / blocks
            if value <= 0:
                return 0.0, 0.0, 0.0
            spread = float((totals / (blocks * value)).std(ddof=1))
            # Doubling the points at best divides the error by 2.5: a larger drop is luck.
            error = max(_STANDARD_ERRORS * spread / _REPLICATES**0.5, error / 2.5)
            if error <= rtol or blocks == 2 ** (_INDEX_BITS - BLOCK_BITS):
                return value, (error + _APPROXIMATION) * value, 0.0
            done, blocks = blocks, 2 * blocks
