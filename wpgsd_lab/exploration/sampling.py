"""Means of simulated trials, on replicated scrambled Sobol points that all designs share."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import special

from wpgsd_lab.numeric.arrays import Floats

REPLICATES = 16
_POINTS = 2048  # of each replicate in a block
BLOCK = REPLICATES * _POINTS
MOST_BLOCKS = 2048
_KEPT_BYTES = 2**26  # of each of the last two sequences


@functools.lru_cache(maxsize=2)
def _kept(dimensions: int, seed: int) -> dict[int, NDArray[np.float32]]:
    return {}


def _normals(dimensions: int, seed: int) -> Iterator[NDArray[np.float32]]:
    """Yield block after block. The first are kept, since a study needs them at every point."""
    kept, start = _kept(dimensions, seed), 0
    while start in kept:
        yield kept[start]
        start += 1
    from scipy.stats import qmc  # slow to import

    engines = [
        qmc.Sobol(dimensions, rng=np.random.default_rng([seed, r])) for r in range(REPLICATES)
    ]
    for engine in engines if start else ():
        engine.fast_forward(start * _POINTS)
    for block in range(start, MOST_BLOCKS):
        points = np.concatenate([engine.random(_POINTS) for engine in engines])
        normals = np.ascontiguousarray(special.ndtri(points + 2.0**-31).T, np.float32)
        if (block + 1) * normals.nbytes <= _KEPT_BYTES:
            kept[block] = normals
        yield normals


def standard_error(replicates: Floats) -> Floats:
    """Return that of the mean over the last axis."""
    return np.asarray(replicates.std(axis=-1, ddof=1) / np.sqrt(REPLICATES))


def replicated_means(
    count: Callable[[Floats], dict[str, Floats]], dimensions: int, seed: int, blocks: int
) -> Iterator[tuple[dict[str, Floats], int]]:
    """Yield each quantity's mean in each replicate, and the trials so far, as the blocks double.

    `count` takes standard normals (dimension, trial), replicate after replicate, and returns
    totals (..., replicate).
    """
    totals: dict[str, Floats] = {}
    for block, normals in enumerate(_normals(dimensions, seed)):
        counted = count(normals.astype(float))
        totals = {name: totals.get(name, 0.0) + n for name, n in counted.items()}
        if block + 1 == blocks:
            yield (
                {name: total / (blocks * _POINTS) for name, total in totals.items()},
                blocks * BLOCK,
            )
            blocks *= 2
