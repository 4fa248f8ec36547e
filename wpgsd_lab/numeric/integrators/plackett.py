"""First-crossing probabilities of a few statistics, by the identity of Plackett (1954).

The probability that no statistic before index `first` crosses its bound z, and some statistic from
`first` on does, is a sum of orthant probabilities. For each j >= first, the term is P(-Z_j < -z_j,
Z_i < z_i for i < j). Each term is small, so the sum keeps its relative accuracy however small it
is.

The identity says that the derivative of an orthant probability in a correlation is the bivariate
density of that pair at its limits, times an orthant probability of the other variables. Integrating
the last variable's correlations up from 0 thus reduces a problem in n variables to problems in n -
1 and n - 2 variables.

The identity is linear, so no recursion is needed. A stack holds weighted orthant problems, and each
is replaced by smaller problems until only weights remain. In a slot of the stack, row 0 holds the
weight and the dimension, row 1 the limits, and row 2 + i the correlations of variable i with the
variables before it.
"""

import math

import numpy as np

from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.numeric.integrators.quadrature import MOST_NODES, ROUGH, Spend, gauss_legendre, tail
from wpgsd_lab.numeric.integrators.simd import (
    LANES,
    gaussian,
    keep_loops_as_written,
    largest,
    load,
    root,
    spread,
    sum_of,
    upper_tail,
)
from wpgsd_lab.numeric.jit import helper, short_kernel

_PERFECT = 1 - 2e-13  # a correlation beyond this is 1 but for rounding
_WELL_CONDITIONED = 1e-5  # a determinant above this keeps conditional correlations clear of 1
_VECTOR_DIGITS = 28  # the compiled normal distribution of simd.py is accurate to about exp(-28)
_ROUNDING = 2e-15  # the rounding error, as a fraction of the sum of the marginal tails
_ERROR_MULTIPLE = 50  # the total error is at most about this many times a sub-problem's error


@helper
def _node_count(digits: float, reach: float, start: float, square: float, most: int) -> int:
    """Return the number of Gauss-Legendre nodes for one integral over a correlation, up to `most`.

    `digits` is the natural logarithm of the reduction in error that is needed, `reach` the multiple
    correlation, `start` the lower limit of the integral, and `square` the squared limit of the
    variable. The formula is an empirical fit, which the caller checks by a run at a smaller
    tolerance.
    """
    span = 1 - start
    count = math.floor(1.5 + digits * (0.1 + span * (0.3 + span * span)))
    count += math.floor(0.3 * reach * math.sqrt(digits * (square if square < 400 else 400.0)))
    return count if count < most else most


@helper
def _integrate_up_to_four(
    slot: Floats, n: int, reach: float, start: float, count: int, atol: float, rules: Floats
) -> float:
    """Return the integral over the last variable's correlations, for at most four variables.

    This is the sum of the sub-problems that `plackett` would otherwise push on its stack for
    `slot`. They have at most two variables, and are finished here for eight nodes at a time.
    """
    last, span, sums = n - 1, 1 - start, spread(0.0)
    for node in range(0, count, LANES):
        # The substitution for t is explained in `plackett`.
        y = load(rules, (count, 0, node)) * span + start
        y4 = (y * y) * (y * y)
        t = (1.0 - y4) / ((1.0 + y4) * reach)
        measure = load(rules, (count, 1, node)) * (y * y * y) / ((1.0 + y4) * (1.0 + y4))
        for b in range(last):
            rho, cb = slot[2 + last, b], slot[1, b]
            scale = 1.0 / root(1.0 - t * t * (rho * rho))
            e = (slot[1, last] - t * (rho * cb)) * scale
            child = measure * scale * gaussian(e, 37.5)
            child = child * (4 * span * rho * math.exp(-0.5 * cb * cb) / (math.pi * reach))
            # Standardise the limits h and k of the other variables, given that Z_b and the last
            # variable are at their limits. `below` treats those other variables as independent.
            h = k = g = s = correlation = spread(0.0)
            r, below, share = 0.0, child, child
            for a in range(n - 2):
                row, h, r_before, g_before, s_before = a + (a >= b), k, r, g, s
                r = slot[2 + row, b] if row > b else slot[2 + b, row]
                g = t * scale * (slot[2 + last, row] - r * rho)
                s = 1.0 / root((1 - r) * (1 + r) - g * g)
                k = ((slot[1, row] - r * cb) - g * e) * s
                share = upper_tail(0.0 - k, 37.5)
                below = below * share
                if a:
                    covariance = slot[2 + row, 1 - (b > 0)] - r * r_before
                    correlation = (covariance - g * g_before) * s * s_before
            sums = sums + below
            size, widest = largest(child * share * (1.0 - share)), largest(correlation)
            if size <= atol or widest == 0:
                continue

            # Two correlated variables are left. Apply the identity once more to their correlation.
            reaches = root(correlation * correlation)
            sign, starts = (
                correlation / (reaches + 1e-300),
                root(root((1.0 - reaches) / (1.0 + reaches))),
            )
            least = math.sqrt(math.sqrt((1 - widest) / (1 + widest)))
            inner = _node_count(
                math.log(2 * size / atol), widest, least, largest(k * k), len(rules) - 1
            )
            added, spans = spread(0.0), 1.0 - starts
            for i in range(inner):
                y = spans * rules[inner, 0, i] + starts
                y4 = (y * y) * (y * y)
                e = (y4 * (k + sign * h) + (k - sign * h)) / (2.0 * y * y)
                added = added + rules[inner, 1, i] * y / (1.0 + y4) * gaussian(e, 37.5)
            sums = sums + child * added * gaussian(h, 37.5) * sign * spans * (2 / math.pi)
    integral: float = sum_of(sums)
    return integral


@short_kernel
def plackett(
    z: Floats, corr: Floats, first: int, atol: float, rules: Floats, stack: Floats
) -> float:
    """Return the first-crossing probability, with each sub-problem integrated to about `atol`.

    `rules[n]` holds the nodes and weights of the n-point Gauss-Legendre rule on (0, 1), and `stack`
    is the workspace.
    """
    keep_loops_as_written()
    # Push one orthant problem for each current statistic j, with the sign of Z_j reversed.
    top = -1
    for j in range(first, z.size):
        top += 1
        stack[top, 0, 0], stack[top, 0, 1] = 1.0, j + 1.0
        for a in range(j + 1):
            sign = -1.0 if a == j else 1.0
            stack[top, 1, a] = sign * z[a]
            for b in range(a):
                stack[top, 2 + a, b] = sign * corr[a, b]

    total = compensation = 0.0
    work = stack.shape[0] - 1  # the last slot is scratch space
    while top >= 0:
        here = top
        weight, n = stack[here, 0, 0], int(stack[here, 0, 1])
        if n == 0:  # Kahan's summation, since the terms can cancel
            term = weight - compensation
            compensation = ((total + term) - total) - term
            total += term
            top -= 1
            continue
        last = n - 1
        stack[here, 0, 1] = last

        duplicate = keep = -1
        for a in range(n):
            for b in range(a):
                if abs(stack[here, 2 + a, b]) > _PERFECT:
                    keep, duplicate = a, b
        if duplicate >= 0:  # two variables are equal or opposite, so merge their limits
            same = stack[here, 2 + keep, duplicate] > 0
            other = stack[here, 1, duplicate]
            if same and other < stack[here, 1, keep]:
                stack[here, 1, keep] = other
            if not same and -other >= stack[here, 1, keep]:
                top -= 1
                continue
            for a in range(last):
                row = a + (a >= duplicate)
                stack[here, 1, a] = stack[here + 1, 1, a] = stack[here, 1, row]
                for b in range(a):
                    r = stack[here, 2 + row, b + (b >= duplicate)]
                    stack[here, 2 + a, b] = stack[here + 1, 2 + a, b] = r
            if not same:  # an interval is the difference of two orthants
                top += 1
                stack[top, 0, 0], stack[top, 0, 1] = -weight, float(last)
                stack[top, 1, keep - 1] = -other
            continue

        # With its correlations at 0, the last variable is independent of the others. That term
        # stays in this slot, and the rest of the loop adds the integral over the correlations.
        c = stack[here, 1, last]
        tail = 0.5 * math.erfc(abs(c) * math.sqrt(0.5))
        stack[here, 0, 0] = weight * (tail if c < 0 else 1 - tail)
        if last == 0 or abs(weight) * tail <= atol:
            continue

        # If those correlations are scaled by t, the matrix turns singular at t = 1 / reach, where
        # reach is the last variable's multiple correlation with the others. A Cholesky
        # factorisation gives it.
        explained, determinant = 0.0, 1.0
        for a in range(n):
            explained = 0.0
            for b in range(a):
                r = stack[here, 2 + a, b]
                for i in range(b):
                    r -= stack[work, 2 + a, i] * stack[work, 2 + b, i]
                r *= stack[work, 1, b]
                stack[work, 2 + a, b] = r
                explained += r * r
            determinant *= 1 - explained if explained < 1 else 0.0
            stack[work, 1, a] = 1 / math.sqrt(1 - explained) if explained < _PERFECT else 0.0
        if explained < 1e-32:  # the correlations are 0 but for rounding
            continue
        reach = math.sqrt(explained) if explained < 1 else 1.0

        # With t * reach = (1 - y^4) / (1 + y^4), the integrand is bounded and the nodes
        # crowd towards the singularity.
        start = math.sqrt(math.sqrt((1 - reach) / (1 + reach)))
        digits = math.log(abs(weight) * tail / atol)
        if determinant < _WELL_CONDITIONED and z.size <= 3:
            digits *= 3  # the integrand can be nearly a step, and nodes are cheap here
        span, count = 1 - start, _node_count(digits, reach, start, c * c, rules.shape[0] - 1)
        if n <= 4 and determinant > _WELL_CONDITIONED and digits < _VECTOR_DIGITS:
            top += 1
            stack[top, 0, 0] = weight * _integrate_up_to_four(
                stack[here], n, reach, start, count, atol / abs(weight), rules
            )
            stack[top, 0, 1] = 0.0
            continue
        for node in range(count):
            y = start + span * rules[count, 0, node]
            y4 = (y * y) * (y * y)
            inverse = 1 / (1 + y4)
            t = (1 - y4) * inverse / reach
            cosine2 = 4 * y4 * inverse * inverse
            measure = weight * span * rules[count, 1, node] * cosine2 / (math.pi * y * reach)
            for b in range(last):
                rho, cb = stack[here, 2 + last, b], stack[here, 1, b]
                gap = (reach - rho) * (reach + rho)
                scale = 1 / math.sqrt(cosine2 + (t * t * gap if gap > 0 else 0.0))
                e = (c - t * rho * cb) * scale
                child = measure * rho * scale * math.exp(-0.5 * (cb * cb + e * e))
                if abs(child) <= 0.01 * atol:  # negligible, even when summed over many nodes
                    continue
                # Push the other variables, given that Z_b and the last are at their limits.
                top += 1
                stack[top, 0, 0], stack[top, 0, 1] = child, n - 2.0
                for a in range(n - 2):
                    row = a + (a >= b)
                    r = stack[here, 2 + row, b] if row > b else stack[here, 2 + b, row]
                    g = t * (stack[here, 2 + last, row] - r * rho) * scale
                    variance = (1 - r) * (1 + r) - g * g
                    s = 1 / math.sqrt(variance if variance > 1e-16 else 1e-16)
                    stack[top, 1, a] = (stack[here, 1, row] - r * cb - g * e) * s
                    stack[work, 0, a], stack[work, 1, a], stack[work, 2, a] = r, g, s
                    for i in range(a):
                        covariance = stack[here, 2 + row, i + (i >= b)]
                        covariance -= r * stack[work, 0, i] + g * stack[work, 1, i]
                        stack[top, 2 + a, i] = covariance * s * stack[work, 2, i]
    return total


class Plackett:
    """The rule that applies Plackett's identity, for any correlation matrix of a few statistics.

    The statistics from index `first` on are the current statistics.
    """

    checks_itself = False

    def __init__(self, corr: Floats, first: int) -> None:
        size = len(corr)
        self._corr, self._first = corr, first
        # A problem in n variables pushes up to n - 1 problems in n - 2 variables for each node.
        self._stack = np.empty((size * size // 4 * MOST_NODES + 4 * size, size + 2, size + 1))
        self._rules = gauss_legendre()

    def within(self, z: list[float], atol: float) -> float:
        """Return the probability, with each sub-problem integrated to `atol`."""
        return plackett(
            np.array(z), self._corr, self._first, max(atol, 1e-306), self._rules, self._stack
        )

    def spend(self, z: list[float], rtol: float | None, expected: float, with_slope: bool) -> Spend:
        """Return the probability and its error, as `Rule.spend` describes."""
        tails = sum(map(tail, z[self._first :]))
        atol = max((rtol or ROUGH) / (2 * _ERROR_MULTIPLE) * expected, 1e-17 * tails)
        return self.within(z, atol), _ERROR_MULTIPLE * atol + _ROUNDING * tails, 0.0
