"""Trials under the normal model, simulated on Sobol points or integrated for one hypothesis."""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

from wpgsd_lab.design.normal_law import NormalLaw
from wpgsd_lab.numeric.arrays import Bools, Floats, Ints
from wpgsd_lab.numeric.closure import close
from wpgsd_lab.numeric.crossing import one_hypothesis_correlation
from wpgsd_lab.numeric.integrators.recursion import exit_probabilities
from wpgsd_lab.numeric.threads import one_thread
from wpgsd_lab.simulation.outcomes import (
    WORD,
    Bits,
    ByReplicate,
    Decider,
    OutcomeCounts,
    Outcomes,
    pack,
)

Block: TypeAlias = NDArray[np.float32]  # (statistic, trial), replicate after replicate

# Independently scrambled Sobol sequences, whose spread gives the standard errors.
REPLICATES = 16
# The trials of each replicate in a block. Sobol points are balanced in powers of 2.
_POINTS = 2048
BLOCK = REPLICATES * _POINTS
# This limits a simulation to 2**26 trials, or about 67 million.
MOST_BLOCKS = 2048
# The memory for each cached sequence: two of independent normals and one of correlated normals.
_KEPT_BYTES = 2**26
# The memory for the blocks that are decided together, including their crossings.
_BATCH_BYTES = 2**24


@functools.lru_cache(maxsize=2)
def _kept_normals(dimensions: int, seed: int) -> dict[int, Block]:
    """Return the cache of blocks of independent normals for this dimension and seed."""
    return {}


def _normals(dimensions: int, seed: int, start: int) -> Iterator[Block]:
    """Yield blocks of independent standard normals, beginning with block number `start`.

    The first blocks are cached, because a grid study needs the same numbers at every point.
    """
    kept = _kept_normals(dimensions, seed)
    while start in kept:
        yield kept[start]
        start += 1
    from scipy.stats import qmc  # slow to import

    engines = [
        qmc.Sobol(dimensions, rng=np.random.default_rng([seed, r])) for r in range(REPLICATES)
    ]
    if start:
        for engine in engines:
            engine.fast_forward(start * _POINTS)
    for block in range(start, MOST_BLOCKS):
        points = np.concatenate([engine.random(_POINTS) for engine in engines])
        # Sobol points are multiples of 2**-30. Half a step keeps them off 0, whose quantile is
        # infinite.
        normals = np.ascontiguousarray(special.ndtri(points + 2.0**-31).T, np.float32)
        if (block + 1) * normals.nbytes <= _KEPT_BYTES:
            kept[block] = normals
        yield normals


@dataclass
class _Correlated:
    """A source of statistics with mean 0 and a given covariance, whose square root is `root`.

    The blocks are cached from the second use onwards, so that a single use costs no extra memory.
    """

    root: NDArray[np.float32]
    seed: int
    uses: int = 0
    kept: dict[int, Block] = field(default_factory=dict)

    def blocks(self) -> Iterator[Block]:
        self.uses += 1
        start = 0
        while start in self.kept:
            yield self.kept[start]
            start += 1
        for block, normals in enumerate(_normals(self.root.shape[1], self.seed, start), start):
            centred = self.root @ normals
            if self.uses > 1 and (block + 1) * centred.nbytes <= _KEPT_BYTES:
                self.kept[block] = centred
            yield centred


def _square_root(corr: Floats) -> Floats:
    """Return a square root of a correlation matrix that gives the last analysis the first normals.

    Sobol points are most uniform in their first coordinates, and the last analysis decides most
    trials. A small ridge allows a singular matrix, and moves a statistic by about 1e-4.
    """
    ridge = 1e-9
    factor = np.linalg.cholesky((corr[::-1, ::-1] + ridge * np.eye(len(corr))) / (1 + ridge))
    return np.array(factor[::-1], float)


@functools.lru_cache(maxsize=1)
def _correlated(covariance: bytes, random: bytes, seed: int) -> _Correlated:
    """Return the source for a covariance matrix. The arrays are passed as bytes, to be hashable.

    `random` marks the statistics that are not yet observed. The others have no variance.
    """
    rows = np.frombuffer(random, bool)
    matrix = np.frombuffer(covariance).reshape(len(rows), -1)
    root = np.zeros((len(rows), max(1, rows.sum())), np.float32)
    root[rows, : rows.sum()] = _square_root(matrix[rows][:, rows])
    return _Correlated(root, seed)


def _rounded_up(values: Floats) -> NDArray[np.float32]:
    """Round limits up to float32, which leaves `z >= limit` unchanged for every float32 z."""
    nearest = values.astype(np.float32)
    return np.where(nearest < values, np.nextafter(nearest, np.float32(np.inf)), nearest)


class NormalTrials:
    """A source of trials from a normal law, in which every decider sees the same trials."""

    replicates, block, most_blocks = REPLICATES, BLOCK, MOST_BLOCKS
    fastest_decay = 1.0  # which Sobol points reach for a single statistic

    def __init__(self, law: NormalLaw, deciders: Sequence[Decider], seed: int) -> None:
        self._law, self._deciders = law, deciders
        self._draws = _correlated(law.covariance.tobytes(), law.random.tobytes(), seed)
        self._blocks, self._taken = self._draws.blocks(), 0
        self._statistic = (np.cumsum(law.seen.T) - 1).reshape(law.seen.T.shape).T
        self._limits = {d: self._limits_of(d.table[0]) for d in deciders if d.table}

    def take(self, blocks: int) -> Iterator[list[Outcomes]]:
        """Yield the outcomes of the next blocks, in batches, with an entry for each decider."""
        together = 1
        if len(self._limits) == len(self._deciders):
            rows = max(d.table[0][:, 0].size for d in self._deciders if d.table)
            together = max(1, _BATCH_BYTES // (BLOCK * (4 * len(self._law.mean) + rows // 8)))
        for start in range(0, blocks, together):
            batch = self._next(min(together, blocks - start))
            yield [
                self._by_bounds(d, d.table[1], batch) if d.table else d.of_z(self._z(*batch))
                for d in self._deciders
            ]

    def _next(self, blocks: int) -> list[Block]:
        """Return the next blocks, on one thread if any needs a matrix product."""
        self._taken += blocks
        needs_a_product = self._taken > len(self._draws.kept)
        with one_thread() if needs_a_product else contextlib.nullcontext():
            return list(itertools.islice(self._blocks, blocks))

    def _z(self, block: Block) -> Floats:
        """Return the statistics as (trial, hypothesis, analysis)."""
        z = np.full((*self._law.seen.shape, BLOCK), np.nan)
        z.transpose(1, 0, 2)[self._law.seen.T] = block + self._law.mean[:, None]
        return z.transpose(2, 0, 1)

    def _limits_of(self, p_bound: Floats) -> tuple[Ints, NDArray[np.float32], Ints]:
        """List the bounds as three arrays: the statistic, the Z bound less its mean, and the row.

        A row is a flat index of (intersection, analysis). Subtracting the means from the bounds
        avoids adding a mean to every trial, or computing any p-value.
        """
        intersection, i, k = np.nonzero(~np.isnan(p_bound))
        statistic = self._statistic[i, k]
        z_bound = -special.ndtri(p_bound[intersection, i, k])
        limit = _rounded_up(z_bound - self._law.mean[statistic])
        order = np.lexsort((limit, statistic))
        return statistic[order], limit[order], (intersection * p_bound.shape[2] + k)[order]

    def _by_bounds(self, decider: Decider, member: Bools, batch: Sequence[Block]) -> Outcomes:
        """Decide a batch of trials by comparing the centred statistics with the bounds."""
        law, analyses = self._law, self._law.seen.shape[1]

        def rejected_if(stopped: Bits | None) -> Bits:
            counted = None
            if stopped is not None:
                before = np.concatenate([np.zeros_like(stopped[:, :1]), stopped[:, :-1]], axis=1)
                counted = ~before.transpose(1, 0, 2)[law.seen.T]

            def standing(chosen: Bools | None = None) -> Bits:
                """Return where none of the `chosen` hypotheses, by default all, crosses a bound."""
                statistic, limit, row = self._limits[decider]
                kept = slice(None) if chosen is None else chosen[law.owner[statistic]]
                limits = statistic[kept], limit[kept], row[kept]
                crossed = _reaching(batch, *limits, len(member) * analyses, counted)
                return ~crossed.reshape(len(member), analyses, -1)

            return ~close(standing(), member, decider.design.looks_back, standing)

        def at_most(i: int, k: int, z: float) -> Bits:
            statistic = self._statistic[i, k : k + 1].copy()
            limit = _rounded_up(np.nextafter(z - law.mean[statistic], np.inf))
            return np.asarray(~_reaching(batch, statistic, limit, np.zeros(1, np.int64), 1)[0])

        return decider.monitored(rejected_if, at_most, len(batch) * BLOCK)


def _reaching(
    batch: Sequence[Block],
    statistic: Ints,
    limit: NDArray[np.float32],
    row: Ints,
    rows: int,
    counted: Bits | None = None,
) -> Bits:
    """Return packed bits (row, trial), set where a statistic reaches one of the row's limits.

    Limit n applies to `statistic[n]` and belongs to `row[n]`. If `counted` is given, a statistic is
    used only in the trials whose bit is set there.
    """
    from wpgsd_lab.simulation.kernels import mark_crossings

    shape = REPLICATES, len(batch), _POINTS // 32
    crossed = np.zeros((rows, len(batch) * BLOCK // WORD), np.uint64)
    mask = np.ascontiguousarray(crossed[:0] if counted is None else counted)
    masking, marked = (bits.view(np.uint32).reshape(len(bits), *shape) for bits in (mask, crossed))
    for n, block in enumerate(batch):
        z = block.reshape(len(block), REPLICATES, _POINTS)
        mark_crossings(z, statistic, limit, row, masking, marked, n)
    return crossed


def _information(law: NormalLaw) -> Floats | None:
    """Return the information fractions of the statistics that are not yet observed.

    Return None unless these statistics have independent increments, which integration requires.
    """
    covariance = law.covariance[law.random][:, law.random]
    if not len(covariance):
        return None
    sd = np.sqrt(np.diagonal(covariance))
    correlation = covariance / np.outer(sd, sd)
    information = np.maximum.accumulate(correlation[-1] ** 2)
    if information[0] <= 0:
        return None
    implied = one_hypothesis_correlation(information)
    return information if np.allclose(correlation, implied, rtol=0, atol=1e-9) else None


def integrated_means(
    law: NormalLaw, decider: Decider, outcome_counts: OutcomeCounts
) -> ByReplicate | None:
    """Compute the power variables of a single hypothesis by numerical integration.

    Each value is returned as two equal replicates, so that its standard error is 0. Return None if
    the trial has to be simulated instead.
    """
    if len(law.seen) > 1 or not decider.table:
        return None
    information = _information(law)
    if information is None:
        return None
    upper = law.rows(-special.ndtri(np.nan_to_num(decider.table[0][0])))
    lower = law.rows(decider.futility.z) if decider.futility else np.full_like(upper, -np.inf)
    # A statistic that is known crosses a bound for certain, or not at all.
    sd = np.sqrt(np.where(law.random, np.diagonal(law.covariance), 1.0))
    upper = np.where(
        law.random, (upper - law.mean) / sd, np.where(law.mean < upper, 1, -1) * np.inf
    )
    lower = np.where(
        law.random, (lower - law.mean) / sd, np.where(law.mean > lower, -1, 1) * np.inf
    )
    information = information[np.maximum(np.cumsum(law.random) - 1, 0)]
    above, below = exit_probabilities(information, upper, lower)

    # A trial ends in rejection at some analysis, in futility at some analysis, or in neither. Count
    # one word of identical trials for each ending, and weight the counts by its probability.
    chances = np.concatenate([above, below, [max(0.0, 1 - above.sum() - below.sum())]])
    since = np.arange(law.seen.shape[1])[:, None] >= np.flatnonzero(law.seen[0])
    never = np.zeros_like(since)
    rejected, stopped = (
        pack(np.hstack([*ways, never[:, :1]]).repeat(WORD, axis=1)[None])
        for ways in ((since, never), (never, since))
    )
    totals = outcome_counts.totals(Outcomes(rejected, stopped, WORD * len(chances)), len(chances))
    return {name: np.stack([n @ chances / WORD] * 2, axis=-1) for name, n in totals.items()}
