"""The compiled loops of the one-factor rule. factor.py explains the rule and fills the table.

Arrays have a row 0 for the origin and then a row for each step. They have a column for each
hypothesis and then a last column for the factor. Grids are padded to whole vectors with nodes of
weight 0.
"""

import math

import numpy as np

from wpgsd_lab.numeric.arrays import Floats, Ints
from wpgsd_lab.numeric.integrators.simd import (
    LANES,
    TILE,
    carve,
    gaussian,
    keep_loops_as_written,
    load,
    multiply,
    spread,
    store,
    sum_of,
    upper_tail,
)
from wpgsd_lab.numeric.jit import lean_kernel, short_kernel

# The fields of the table that the caller fills:
#   SD         the standard deviation of the score
#   LOADING    the loading of the step's increment on the factor
#   RESIDUAL   the standard deviation of the increment, given the factor
#   SHARED     the covariance of the score with the standardised node of the factor
#   EXPLAINED  the variance of the score that the factor has explained so far
#   DENSITY    the nodes needed for each unit of score
SD, LOADING, RESIDUAL, SHARED, EXPLAINED, DENSITY = range(6)
# `lay_out` adds the bound on Z, the bound on the score, and the rate at which the bound on the
# score falls as the logarithm of the nominal p bound rises.
Z, BOUND, RATE = range(6, 9)
FIELDS = 9
_NO_BOUND = 1e3  # a Z bound that is never crossed
_PEAK = 1 / math.sqrt(2 * math.pi)  # the standard normal density at 0


@short_kernel
def lay_out(
    z: Floats,
    where: Ints,
    table: Floats,
    reach: float,
    fineness: float,
    rules: Floats,
    grids: Floats,
    count: Ints,
) -> int:
    """Fill `grids` with nodes and weights as far as they fit, and return the width they need.

    A grid covers the states from which a later bound can be crossed within `reach`, which is a
    Mahalanobis distance from the origin. `fineness` multiplies the density of nodes, `rules` is the
    table of Gauss-Legendre rules, and `count` receives the number of nodes in each grid.
    """
    keep_loops_as_written()
    last, factor, most_nodes = where.shape[0] - 1, where.shape[1] - 1, 1
    for k in range(last, -1, -1):
        for a in range(factor + 1):
            sd, c = table[SD, k, a], _NO_BOUND
            if where[k, a] >= 0:
                c = z[where[k, a]]
            table[Z, k, a], table[BOUND, k, a], table[RATE, k, a] = c, c * sd, 0.0
            if sd == 0:
                table[BOUND, k, a] = _NO_BOUND * table[RESIDUAL, k, a]
            # The rate is sd times the normal tail over the density, which both underflow beyond 37.
            if k == last and c < 37:
                table[RATE, k, a] = sd * math.erfc(c * 0.5**0.5) * math.exp(c * c / 2) / (2 * _PEAK)

            # Find the range of this variable over the parts of the ball of radius `reach` that lie
            # beyond a later bound. For the factor, the last bound of every hypothesis counts.
            low, high = reach, -reach
            for i in range(0 if a == factor else a, a + 1):
                for later in range(last if a == factor else k + 1, last + 1):
                    c = table[Z, later, i]
                    if c >= reach:
                        continue
                    rho = table[SHARED if a == factor else SD, k, i] / table[SD, later, i]
                    room = math.sqrt(abs((1 - rho * rho) * (reach * reach - c * c)))
                    start = rho * c - room if c > -rho * reach else -reach
                    stop = rho * c + room if c > rho * reach else reach
                    low = start if start < low else low
                    high = stop if stop > high else high
            low, high = low * sd, high * sd
            if high > table[BOUND, k, a]:
                high = table[BOUND, k, a]

            # Cut the range into equal Gauss-Legendre panels. A factor that no bound limits has a
            # smooth integrand, for which the midpoint rule (panels of one node) is best.
            density, panels, per_panel = table[DENSITY, k, a] * fineness, 1, 1
            if density == 0:  # nothing has varied yet, or the factor has no part in this step
                low, high = -0.5 / _PEAK, 0.5 / _PEAK
            elif high <= low:
                panels = 0
            elif a == factor and table[RESIDUAL, k, a] > 0:
                panels = math.ceil((high - low) * density)
                low = (low + high - panels / density) / 2
                high = low + panels / density
            else:
                # Gauss-Legendre needs pi / 2 times the nodes of the midpoint rule, and a few more.
                needed = 1 + 0.3 * fineness + 0.5 * math.pi * (high - low) * density
                panels = math.ceil(needed / (rules.shape[0] - 1))
                per_panel = math.ceil(needed / panels)
            n = count[k, a] = panels * per_panel
            most_nodes = n if n > most_nodes else most_nodes
            if n + LANES > grids.shape[3]:
                continue
            width = (high - low) / panels
            for panel in range(panels):
                for x in range(per_panel):
                    grids[0, k, a, panel * per_panel + x] = low + width * (
                        panel + rules[per_panel, 0, x]
                    )
                    grids[1, k, a, panel * per_panel + x] = width * rules[per_panel, 1, x]
            store(grids, (0, k, a, n), spread(table[BOUND, k, a]))
            store(grids, (1, k, a, n), spread(0.0))
    # Leave room for one vector of padding, and round up to whole vectors.
    return (most_nodes + 2 * LANES - 1) & -LANES


@lean_kernel
def sum_over_paths(
    table: Floats,
    grids: Floats,
    count: Ints,
    reach: float,
    with_slope: bool,
    work: Floats,
    indices: Ints,
) -> tuple[float, float, int]:
    """Return the probability of first crossing at the last step, and its derivative in log p.

    The paths of the factor are extended step by step. Each path carries, for each hypothesis, the
    mass of the scores that have not crossed. The last two steps are taken together, so the longest
    paths are never stored.

    The third value is 0 on success. If `work` is too small, it is a larger size to try. `indices`
    has four rows, and a column for every `LANES` entries of `work`.
    """
    keep_loops_as_written()
    nodes, weights, bound, loading = grids[0], grids[1], table[BOUND], table[LOADING]
    last, m, size = count.shape[0] - 1, count.shape[1] - 1, grids.shape[3]
    driven = table[RESIDUAL, last, m] == 0  # the factor is a score, and its nodes are its values
    # Normal deviates are cut at this size, which keeps slow subnormal numbers rare.
    limit = reach + 3 if reach < 34.5 else 37.5
    ends = (count[last, m] + driven + LANES - 1) & -LANES  # a driver has a node on its bound
    width = 2 * ends if with_slope else ends

    # A path holds the mean of each score given the factor so far, the factor's squared length,
    # the path's weight, and then each hypothesis's probability of no crossing so far.
    length, weight, survives = m + 1, m + 2, m + 3
    step = carve(work, 0, (size + TILE, size))
    beyond = carve(work, step.size, (1, size))
    used = step.size + size
    tails = carve(work, used, (m + 1, size + TILE, width))
    two_steps, used = tails[m], used + tails.size
    final = carve(work, used, (3, ends))  # the factor's last values, weights and densities
    paths = carve(work, used + 3 * ends, (1, survives + m))
    mass = carve(work, used + 3 * ends + paths.size, (m, 1, LANES))
    used += 3 * ends + paths.size + mass.size
    if used > work.size:
        return 0.0, 0.0, used
    rows, distinct, starts, next_starts = indices[0], indices[1], indices[2], indices[3]
    # Start from a single path at the origin, with a weight and survival probabilities of 1.
    for column in range(survives + m):
        paths[0, column] = column >= weight
    for i in range(m):
        store(mass, (i, 0, 0), spread(0.0))
        mass[i, 0, 0] = 1.0
        repeats = i > 0  # a hypothesis that equals the previous one reuses its results
        for k in range(last + 1):
            repeats &= (bound[k, i] == bound[k, i - 1]) & (loading[k, i] == loading[k, i - 1])
            repeats &= table[RESIDUAL, k, i] == table[RESIDUAL, k, i - 1]
        distinct[i] = not repeats
    starts[0], starts[1] = 0, 1  # the first path that ends at each node of the factor
    value = slope = 0.0

    for k in range(1, last):
        parents, ending = starts[count[k - 1, m]], k == last - 1
        room = (parents if ending else parents * count[k, m]) + TILE
        children = carve(work, used, (room, survives + m))
        used += children.size
        new_mass = carve(work, used, (1, width + TILE, size) if ending else (m, room, size))
        used += new_mass.size
        crosses = carve(work, used, (room, width))
        any_crosses = carve(work, used + crosses.size, (room, width))
        if ending:
            used += 2 * crosses.size
        if used > work.size:
            return 0.0, 0.0, used
        at = np.intp(0)
        for c in range(count[k, m]):
            next_starts[c] = at
            origin = nodes[k, m, c] * driven
            # Tabulate each hypothesis's probability of crossing at the last step, from each node of
            # its score and for each last value of the factor.
            if ending and (driven or c == 0):
                scale = 1 / loading[last, m]
                for y in range(0, ends, LANES):
                    u = (load(nodes, (last, m, y)) - origin) * scale
                    density = gaussian(u, limit) * (_PEAK * scale)
                    store(final, (0, y), u)
                    store(final, (1, y), density * load(weights, (last, m, y)))
                    store(final, (2, y), density)
                for i in range(m):
                    scale = 1 / table[RESIDUAL, last, i]
                    pull, change = loading[last, i] * scale, _PEAK * scale * table[RATE, last, i]
                    for x in range(count[k, i] * distinct[i]):
                        gap = (bound[last, i] - nodes[k, i, x]) * scale
                        for y in range(0, ends, LANES):
                            e = gap - load(final, (0, y)) * pull
                            store(tails, (i, x, y), upper_tail(e, limit))
                            if with_slope:
                                store(tails, (i, x, ends + y), gaussian(e, limit) * change)

            # Extend the paths to node c. The move of a driver depends on its previous node g.
            for g in range(count[k - 1, m] if driven else 1):
                scale = 1 / loading[k, m]
                move = (nodes[k, m, c] - nodes[k - 1, m, g] * driven) * scale
                likelihood = weights[k, m, c] * scale * _PEAK * math.exp(-0.5 * move * move)

                # Keep the paths that can stay below the bounds here and cross at the last step.
                kept = np.intp(0)
                for p in range(starts[g], starts[g + 1] if driven else parents):
                    child, nearest, over = at + kept, math.inf, 0.0
                    for i in range(m + driven):
                        mean = children[child, i] = paths[p, i] + loading[k, i] * move
                        gap, sd = bound[last, i] - mean, table[SD, last, i]
                        gap = (gap > 0) * gap * gap / (sd * sd - table[EXPLAINED, k, i])
                        if gap < nearest:
                            nearest = gap
                        gap, sd = mean - bound[k, i], table[SD, k, i]
                        if gap > 0:
                            over += gap * gap / (sd * sd - table[EXPLAINED, k, i])
                    children[child, length] = paths[p, length] + move * move
                    if children[child, length] + nearest + over < reach * reach:
                        children[child, weight] = paths[p, weight] * likelihood
                        rows[kept], kept = p, kept + 1
                if kept == 0:
                    continue
                # `multiply` reads whole tiles, so the spare rows need valid indices.
                for r in range(kept, kept + TILE):
                    rows[r] = 0

                for i in range(m):
                    # Take one step of this hypothesis's recursion, given the factor's move.
                    # `beyond` is the probability of crossing now, and `step` is the transition
                    # matrix.
                    before, n = count[k - 1, i], count[k, i]
                    scale, shift = 1 / table[RESIDUAL, k, i], loading[k, i] * move
                    if distinct[i]:
                        for x in range(0, before, LANES):
                            e = ((bound[k, i] - shift) - load(nodes, (k - 1, i, x))) * scale
                            store(beyond, (0, x), upper_tail(e, limit))
                        for y in range(0, n, LANES):
                            target = (load(nodes, (k, i, y)) - shift) * scale
                            cell = load(weights, (k, i, y)) * (_PEAK * scale)
                            for x in range(before):
                                e = target - nodes[k - 1, i, x] * scale
                                store(step, (x, y), gaussian(e, limit) * cell)
                        out = carve(new_mass, (i * (not ending) * room + at) * size, (kept, size))
                        if ending and kept > width:  # many paths: join the two steps first
                            multiply(step, None, tails[i], two_steps, (before, n, width))
                            multiply(mass[i], rows, two_steps, crosses, (kept, before, width))
                        else:
                            multiply(mass[i], rows, step, out, (kept, before, n))
                            if ending:
                                multiply(out, None, tails[i], crosses, (kept, n, width))
                    for r in range(kept):
                        alive = children[at + r, survives + i - 1]
                        if distinct[i]:
                            sums = spread(0.0)
                            for x in range(0, before, LANES):
                                sums = sums + load(mass, (i, rows[r], x)) * load(beyond, (0, x))
                            alive = paths[rows[r], survives + i] - sum_of(sums)
                        children[at + r, survives + i] = alive
                        if not ending:
                            continue
                        # `any_crosses` is the probability that hypotheses 0 to i all survive this
                        # step and at least one crosses at the last. The column for the length is
                        # reused for the probability that they all survive.
                        others = children[r, length] if i else 1.0
                        children[r, length] = others * alive
                        for y in range(0, ends, LANES):
                            now = load(crosses, (r, y))
                            so_far = load(any_crosses, (r, y)) if i else spread(0.0)
                            store(any_crosses, (r, y), so_far * (alive - now) + now * others)
                            if with_slope:
                                rise = (others - so_far) * load(crosses, (r, ends + y))
                                if i:
                                    rise = rise + load(any_crosses, (r, ends + y)) * (alive - now)
                                store(any_crosses, (r, ends + y), rise)

                if not ending:
                    at += kept
                    continue
                # Integrate over the factor's last value, and add the paths on which the driver
                # crosses.
                gap = (bound[last, m] - origin) / loading[last, m]
                factor_crosses = driven * 0.5 * math.erfc(gap * 0.5**0.5)
                for r in range(kept):
                    sums = rise = spread(0.0)
                    for y in range(0, ends, LANES):
                        sums = sums + load(any_crosses, (r, y)) * load(final, (1, y))
                        rise = rise + load(any_crosses, (r, width - ends + y)) * load(final, (1, y))
                    all_survive, edge, change = children[r, length], count[last, m], sum_of(rise)
                    if driven:
                        change += (
                            final[2, edge]
                            * table[RATE, last, m]
                            * (all_survive - any_crosses[r, edge])
                        )
                    value += children[r, weight] * (sum_of(sums) + all_survive * factor_crosses)
                    slope += children[r, weight] * change
        next_starts[count[k, m]] = at
        paths, mass, starts, next_starts = children, new_mass, next_starts, starts
    return value, slope * with_slope, 0
