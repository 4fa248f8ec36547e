"""The correlations that a design leaves open, as a space in which every point is a valid law.

Within a block, each analysis's new data are a known linear function of independent normal
variables, one for each hypothesis. Any completion takes those variables, for all blocks, as
orthonormal directions in one common space. So a point is given by a direction for each
hypothesis. At each analysis a block is rotated, as a rigid whole, to lie as near to its directions
as it can (the orthogonal Procrustes problem). The result is positive semidefinite, has independent
increments and keeps what the design knows, even if that is singular or changes between analyses.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from wpgsd_lab.design.adapted_from import seen_at_interim
from wpgsd_lab.design.between import read_correlation, statistic_names
from wpgsd_lab.design.design import Design
from wpgsd_lab.design.normal_law import NormalLaw, matrix_root
from wpgsd_lab.errors import InputError
from wpgsd_lab.numeric.arrays import Floats, Ints

_NOTHING = 1e-9  # a smaller variance is rounding
_SAME = 1e-6  # correlations that differ by less are equal
# Each hypothesis leans by this much to a direction of its own, which it takes if its wish
# cannot be told from those of others in its block.
_OWN_DIRECTION = 1e-9


@dataclass(frozen=True, eq=False)
class Completion:
    """A whole correlation `matrix` of the statistics, and the `pairs` of hypotheses it came by."""

    matrix: Floats
    pairs: Floats

    @functools.cached_property
    def root(self) -> Floats:
        return matrix_root(self.matrix)


# One number for every open pair, or else a matrix.
Filling: TypeAlias = float | Completion


def assumed_law(design: Design, negative: bool = True, after: int | None = None) -> NormalLaw:
    """Return the law of the statistics, with NaN for each correlation that no test relies on.

    With `after`, it includes the statistics that a rule sees at that analysis, tested or not.
    """
    seen = design.tested | seen_at_interim(design.state, after) if after else None
    law = NormalLaw.of(design, seen).within_blocks()
    known = law.covariance.copy()
    for block in design.state.planned.blocks:
        inside = np.isin(law.owner, block)
        # Bonferroni may leave out some pairs of a block, and then it relies on none.
        if np.isnan(known[inside][:, inside]).any():
            known[np.outer(inside, inside) & (law.owner[:, None] != law.owner)] = np.nan
    return dataclasses.replace(law, covariance=known, negative=negative)


def root_of(law: NormalLaw, filling: Filling) -> tuple[Floats, Floats]:
    """Return the whole correlation of the statistics, and a factor of it."""
    return (filling.matrix, filling.root) if isinstance(filling, Completion) else law.root(filling)


def by_pair(law: NormalLaw, matrix: Floats) -> Floats:
    """Return each pair of hypotheses' entry in a matrix of statistics, at their last joint test.

    Two that are never tested together are taken at the last test of each.
    """
    place = np.cumsum(law.seen.T).reshape(law.seen.T.shape).T - 1
    last = np.where(law.seen, place, -1).max(axis=1)
    joint = np.where(law.seen[:, None] & law.seen, place[:, None], -1).max(axis=2)
    rows = np.where(joint >= 0, joint, last[:, None])
    return np.asarray(matrix[rows, rows.T])


def read_whole(law: NormalLaw, given: Any) -> Completion:
    """Return a user's correlation of all the statistics, checked against what the design knows."""
    matrix = read_correlation(law.design, law.seen, given, "a square matrix")
    names = statistic_names(law.design, law.seen)
    for a, b in np.argwhere(np.abs(matrix - law.covariance) > _SAME)[:1]:
        raise InputError(
            f"correlation has {matrix[a, b]:g} for {names[a]} with {names[b]}, but the design "
            f"gives {law.covariance[a, b]:g}."
        )
    return Completion(matrix, by_pair(law, matrix))


def _symmetric_root(matrix: Floats) -> tuple[Floats, Floats]:
    """Return the symmetric square root of a matrix, and the pseudo-inverse of that root."""
    values, vectors = np.linalg.eigh(matrix)
    roots, vectors = np.sqrt(values[values > _NOTHING]), vectors[:, values > _NOTHING]
    return vectors * roots @ vectors.T, vectors / roots @ vectors.T


def _rotation(root: Floats, directions: Floats) -> Floats:
    """Return the orthonormal rows U for which `root @ U` is nearest to the directions."""
    left, _, right = np.linalg.svd(root @ directions, full_matrices=False)
    return np.asarray(left @ right)


@dataclass(frozen=True)
class _Increment:
    """One block's new data at one analysis: `root` times independent variables, standardised."""

    analysis: int
    hypotheses: Ints
    root: Floats
    loadings: Floats  # of every statistic on those variables


def _increments(law: NormalLaw, blocks: Sequence[Ints]) -> Iterator[_Increment]:
    """Yield the increments of each block, by a Cholesky factorisation in steps of one analysis."""
    for block in blocks:
        inside = np.isin(law.owner, block)
        rest = np.where(np.outer(inside, inside), law.covariance, 0.0)
        for k in range(law.seen.shape[1]):
            new = np.flatnonzero((law.analysis == k) & (np.diagonal(rest) > _NOTHING))
            if new.size:
                deviations = np.sqrt(np.diagonal(rest)[new])
                scaled = rest[:, new] / deviations
                root, inverse = _symmetric_root(scaled[new] / deviations[:, None])
                loadings = scaled @ inverse
                rest = rest - loadings @ loadings.T
                yield _Increment(k, law.owner[new], root, loadings)


class Completions:
    """The ways to fill the open entries of a law. Each method returns only valid ones."""

    def __init__(self, law: NormalLaw) -> None:
        self.law, self._known = law, by_pair(law, law.covariance)
        first = (~np.isnan(self._known)).argmax(axis=1)
        self.blocks = [np.flatnonzero(first == i) for i in np.unique(first)]
        self._block = np.searchsorted(np.unique(first), first)
        self.signs = (1, -1) if law.negative else (1,)
        self._made: dict[bytes, Filling] = {}

    def open_pairs(self) -> list[tuple[int, int]]:
        """Return the pairs of hypotheses whose correlation is open, each once."""
        pairs = itertools.combinations(range(len(self._block)), 2)
        return [(i, j) for i, j in pairs if self._block[i] != self._block[j]]

    @functools.cached_property
    def _roots(self) -> list[Floats]:
        return [_symmetric_root(self._known[np.ix_(block, block)])[0] for block in self.blocks]

    @functools.cached_property
    def _parts(self) -> list[_Increment]:
        """The increments, with those of analyses that skip a hypothesis if counts give them."""
        law, design = self.law, self.law.design
        ahead = np.logical_or.accumulate(law.seen[:, ::-1], axis=1)[:, ::-1]
        seen = law.seen | (ahead & (design.information > 0))
        if (seen != law.seen).any() and not design.state.planned.matrix:
            # No test relies on those counts, so they may be missing or inconsistent.
            with contextlib.suppress(InputError, np.linalg.LinAlgError):
                parts = [
                    dataclasses.replace(part, loadings=part.loadings[law.seen.T[seen.T]])
                    for part in _increments(NormalLaw.of(design, seen), self.blocks)
                ]
                total = sum(part.loadings @ part.loadings.T for part in parts)
                if np.abs(total - np.nan_to_num(law.covariance)).max() < _NOTHING:
                    return parts
        return list(_increments(law, self.blocks))

    def _directions(self, filling: Filling) -> Floats:
        """Return a unit vector for each hypothesis, whose products are the correlations."""
        pairs = filling.pairs if isinstance(filling, Completion) else filling
        return matrix_root(np.where(np.isnan(self._known), pairs, self._known))

    def _along(self, directions: Floats) -> Filling:
        """Return the completion in which the hypotheses lie nearest to these directions."""
        law, count = self.law, len(directions)
        if not law.open:
            return 0.0
        fitted = np.hstack([directions, _OWN_DIRECTION * np.eye(count)])
        for block, root in zip(self.blocks, self._roots, strict=True):
            fitted[block] = root @ _rotation(root, fitted[block])
        pairs = fitted @ fitted.T
        key = (pairs.round(6) + 0.0).tobytes()
        if key not in self._made:
            fitted = np.hstack([fitted, _OWN_DIRECTION * np.eye(count)])
            factor = np.zeros((law.size, law.seen.shape[1], fitted.shape[1]))
            for part in self._parts:
                rotation = _rotation(part.root, fitted[part.hypotheses])
                factor[:, part.analysis] += part.loadings @ rotation
            flat = factor.reshape(law.size, -1)
            matrix = np.where(np.isnan(law.covariance), (flat @ flat.T).round(12), law.covariance)
            self._made[key] = self.allowed(Completion(matrix, pairs))
        return self._made[key]

    def allowed(self, filling: Filling) -> Filling:
        """Return the nearest filling of a sign that the law allows, as one number if it is one."""
        law = self.law
        if not isinstance(filling, Completion):
            if law.is_possible(filling) and (law.negative or filling >= 0):
                return filling
            return min(max(filling, law.extremes[0]), law.extremes[-1])
        matrix, pairs, is_open = filling.matrix, filling.pairs, np.isnan(law.covariance)
        if not law.negative and (below := is_open & (matrix < -_NOTHING)).any():
            # Completions form a convex set, so go towards a positive one as far as is needed.
            positive = law.completed(law.extremes[-1])
            share = (matrix[below] / (matrix[below] - positive[below])).max()
            matrix = (1 - share) * matrix + share * positive
            matrix = np.where(is_open, np.maximum(matrix, 0.0), law.covariance)
            pairs = (1 - share) * pairs + share * law.extremes[-1]
        number = round(float(pairs[np.isnan(self._known)].mean()), 6) if law.open else 0.0
        if np.abs(law.completed(number) - matrix).max() < _SAME and law.is_possible(number):
            return number + 0.0
        return Completion(matrix, pairs)

    def nearest(self, pairs: Floats) -> Filling:
        """Return a completion near a matrix over the hypotheses, which need not be possible."""
        return self._along(matrix_root(np.where(np.isnan(self._known), pairs, self._known)))

    def corner(self, random: np.random.Generator) -> Filling:
        """Draw an extreme completion, which pairs hypotheses across blocks, with either sign."""
        if not self.law.open:
            return 0.0
        count, largest = len(self._block), max(map(len, self.blocks))
        # Hypotheses on one axis are paired. The fewer the axes, the more of them are.
        fewest = max(largest, min(2, count - 1))
        axes = int(random.integers(fewest, count)) if random.random() < 0.5 else fewest
        directions = np.zeros((count, count))
        for block in self.blocks:
            signs = random.choice(self.signs, len(block) if random.random() < 0.25 else 1)
            directions[block, random.permutation(axes)[: len(block)]] = signs
        return self._along(directions)

    def turned(self, filling: Filling, i: int, j: int, correlation: float) -> Filling:
        """Rotate the block of hypothesis j until j has this correlation with hypothesis i."""
        if self._block[i] == self._block[j]:
            return filling
        count, block = len(self._block), self.blocks[self._block[j]]
        directions = np.hstack([self._directions(filling), np.zeros((count, 1))])
        fixed, now = directions[i], float(np.clip(directions[i] @ directions[j], -1, 1))
        across = directions[j] - now * fixed
        # Two that coincide span no plane, so they part along a direction that nothing else has.
        across = across if np.linalg.norm(across) > 1e-4 else np.eye(count + 1)[-1]
        plane = np.array([fixed, across / np.linalg.norm(across)])
        angle = np.arccos(np.clip(correlation, min(*self.signs, 0), 1)) - np.arccos(now)
        turn = np.array([[np.cos(angle) - 1, np.sin(angle)], [-np.sin(angle), np.cos(angle) - 1]])
        directions[block] += directions[block] @ plane.T @ turn @ plane
        return self._along(directions)

    def nudged(self, filling: Filling, i: int, j: int, change: float) -> Filling:
        """Change the correlation of two hypotheses by this much, by rotating the block of j."""
        now = filling.pairs[i, j] if isinstance(filling, Completion) else filling
        return self.turned(filling, i, j, now + change)

    def shaken(self, filling: Filling, size: float, random: np.random.Generator) -> Filling:
        """Move every hypothesis's direction at random, by about this angle."""
        directions = self._directions(filling)
        noise = random.standard_normal(directions.shape) / np.sqrt(len(directions))
        return self._along(directions + size * noise)
