"""Designs that between them have every pair of the features' values.

The recipes come from the usual greedy construction of a covering array: start from a pair
not yet covered, and give each other feature the value that covers the most new pairs.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.errors import InfeasibleError
from wpgsd_lab.generators.features import (
    HIDES,
    Choice,
    Features,
    Recipe,
    clash,
    drawback,
    is_possible,
)
from wpgsd_lab.generators.from_features import design_from
from wpgsd_lab.numeric.arrays import Bools

VARIANTS = 100
_ATTEMPTS = 4  # at one pair or value, before it counts as refused
_MOST_REFUSALS = 1500  # in all, which bounds the work that a narrow predicate causes
_SIZES = ("hypotheses", "analyses")
_STRONG_PAIR: Recipe = {
    "hypotheses": 2,
    "analyses": 2,
    "method": "overall",
    "correlation": "strong",
}
# Most faults show in one of these, so they come first on every seed.
_TEXTBOOK: tuple[Recipe, ...] = (
    _STRONG_PAIR,
    {"hypotheses": 2, "analyses": 1},
    {"hypotheses": 3, "analyses": 3, "method": "separate", "spending": "ldof"},
    {"hypotheses": 2, "analyses": 2, "blocks": 2, "graph": "sequence", "weights": "some zero"},
    {"hypotheses": 4, "analyses": 1, "correlation": "independent"},
    {"hypotheses": 3, "analyses": 1, "correlation": "negative", "method": "overall"},
    {"hypotheses": 2, "analyses": 3, "correlation": "independent"},
    {"hypotheses": 3, "analyses": 2, "method": "overall", "graph": "fallback"},
    {"hypotheses": 6, "analyses": 1, "weights": "one large", "correlation": "independent"},
    # A wrong correlation shows best where it is strong, and the interim spends much.
    {**_STRONG_PAIR, "spending time": "given", "spacing": "overlap grows"},
    {**_STRONG_PAIR, "spending time": "given", "information": "underrun"},
)


class Case(NamedTuple):
    """A design, and what it was made from. One that a user gave has an empty recipe."""

    design: Design
    recipe: Recipe
    variant: int = 0


def _consistent(features: Features) -> Features:
    """Drop the values that go with no value of some other feature, or could never matter."""
    kept = dict(features)
    for (feature, value), hidden in HIDES.items():
        if kept[feature] == (value,) and feature in _SIZES:
            needed = ("points",) if "fixed" in kept["method"] else ()
            for name in hidden:
                kept[name] = (kept[name][0], *(v for v in kept[name][1:] if v in needed))
    for name, values in kept.items():
        kept[name] = tuple(
            value
            for value in values
            if not any(all(clash((name, value), (f, v)) for v in kept[f]) for f in kept)
        )
    return kept


class Covering:
    """The cases that cover some features, among the designs that `admits` accepts."""

    def __init__(self, features: Features, admits: Callable[[Design], bool], seed: int) -> None:
        self.features, self._admits = _consistent(features), admits
        self._random = np.random.default_rng(seed)
        self._choices = [(name, v) for name, values in self.features.items() for v in values]
        self._index = {choice: n for n, choice in enumerate(self._choices)}
        self._feature = np.array([name for name, _ in self._choices])
        self._compatible = np.array(
            [[self._go_together(a, b) for b in self._choices] for a in self._choices]
        )
        self._hiding = {c for c in HIDES if c in self._index and len(self.features[c[0]]) > 1}
        self._allowed = np.ones(len(self._choices), bool)
        self._admitted: list[Case] = []
        self._refusals, self._probed = 0, False

    def _go_together(self, one: Choice, other: Choice) -> bool:
        most = {size: max(map(int, self.features[size])) for size in _SIZES}
        impossible = clash(one, other) or drawback(most | dict([one, other])) == math.inf
        return one[0] != other[0] and not impossible

    @property
    def expected_size(self) -> int:
        """About how many cases one covering takes."""
        second, largest = sorted(map(len, self.features.values()))[-2:]
        return len(_TEXTBOOK) + largest * (second + 4)

    def case(self, recipe: Recipe, variant: int) -> Case | None:
        """Return the case of a recipe, unless it is impossible or its design is refused."""
        if not (all(choice in self._index for choice in recipe.items()) and is_possible(recipe)):
            return None
        try:
            design = design_from(recipe, variant)
        except InfeasibleError:  # some families overspend at a very high alpha
            design = None
        if design and self._admits(design):
            return Case(design, recipe, variant)
        self._refusals += 1
        return None

    def cases(self) -> Iterator[Case]:
        """Yield one covering. Another call yields another."""
        left = self._compatible.copy()
        for case in self._starts():
            left &= ~self._credit(case.recipe)
            yield case
        # Pairs of two features with many values are the hardest to cover by the way: go first.
        sizes = np.array([len(self.features[name]) for name in self._feature])
        urgency = np.outer(sizes, sizes) ** 2.0
        room = 2 * self.expected_size
        for a, b in self._in_order(left, urgency):
            if self._refusals and not self._probed:
                self._probe()
            wanted = room and left[a, b] and self._allowed[a] and self._allowed[b]
            if wanted and (found := self._first_admitted(self._with(a, b, left))):
                left &= ~self._credit(found.recipe)
                room -= 1
                yield found

    def pairs(self, recipes: Iterable[Recipe]) -> tuple[int, list[tuple[Choice, Choice]]]:
        """Return the number of pairs that there are to cover, and those that the recipes miss."""
        wanted = np.triu(self._compatible & np.outer(self._allowed, self._allowed))
        missed = wanted.copy()
        for recipe in recipes:
            missed &= ~self._credit(recipe)
        listed = [(self._choices[a], self._choices[b]) for a, b in np.argwhere(missed)]
        return int(wanted.sum()), listed

    def _in_order(self, left: Bools, urgency: np.ndarray) -> list[list[int]]:
        waits = self._random.exponential(size=left.shape) / urgency
        upper = np.triu(left)
        return list(np.argwhere(upper)[np.argsort(waits[upper])].tolist())

    def _visible(self, recipe: Recipe) -> Bools:
        """Return the pairs whose faults could show in a design with these choices."""
        visible = self._compatible.copy()
        for choice in self._hiding & set(recipe.items()):
            hidden, own = np.isin(self._feature, HIDES[choice]), self._index[choice]
            shown = np.outer(~hidden, ~hidden)
            shown[own] = shown[:, own] = True
            visible &= shown
        return visible

    def _credit(self, recipe: Recipe) -> Bools:
        chosen = np.zeros(len(self._choices), bool)
        chosen[[self._index[choice] for choice in recipe.items()]] = True
        return np.asarray(np.outer(chosen, chosen) & self._visible(recipe))

    def nearest(self, base: Recipe, given: Recipe) -> Recipe | None:
        """Return a recipe with the given choices that keeps to `base` wherever it can."""
        wanted = np.array([base.get(name) == value for name, value in self._choices])
        order = np.arange(len(wanted))
        return self._filled(given, lambda _, options: 1e3 * wanted[options] - order[options])

    def _greedy(self, given: Recipe, left: Bools) -> Recipe | None:
        new = left & self._visible(given)

        def merit(recipe: Recipe, options: list[int]) -> np.ndarray:
            chosen = [self._index[choice] for choice in recipe.items()]
            # What a value can still cover with the features to come counts for a little.
            gain = new[options][:, chosen].sum(axis=1) + 0.03 * new[options].sum(axis=1)
            costs = [drawback({**recipe, **dict([self._choices[n]])}) for n in options]
            hides = np.array([self._choices[n] in self._hiding for n in options])
            return np.asarray(gain - costs - 1e6 * hides + self._random.random(len(options)))

        return self._filled(given, merit)

    def _filled(
        self, given: Recipe, merit: Callable[[Recipe, list[int]], np.ndarray]
    ) -> Recipe | None:
        """Give each other feature in turn its value of most merit; None at a dead end."""
        recipe = dict(given)
        fits = self._allowed & self._compatible[[self._index[c] for c in given.items()]].all(axis=0)
        for name, values in self.features.items():
            if name in recipe:
                continue
            options = [n for v in values if fits[n := self._index[name, v]]]
            if not options:
                return None
            best = options[int(np.argmax(merit(recipe, options)))]
            recipe[name] = self._choices[best][1]
            fits &= self._compatible[best]
        return {name: recipe[name] for name in self.features}

    def _first_admitted(self, recipes: Iterable[Recipe | None]) -> Case | None:
        for recipe in recipes:
            if recipe is None or self._refusals > _MOST_REFUSALS:
                continue
            if case := self.case(recipe, int(self._random.integers(VARIANTS))):
                self._admitted.append(case)
                return case
        return None

    def _beside_admitted(self, given: Recipe) -> Iterator[Recipe | None]:
        for n in self._random.permutation(len(self._admitted))[:_ATTEMPTS].tolist():
            yield self.nearest(self._admitted[n].recipe, given)

    def _with(self, a: int, b: int, left: Bools) -> Iterator[Recipe]:
        """Yield recipes that cover a pair: greedy ones, then some near to those admitted."""
        pair = dict([self._choices[a], self._choices[b]])
        greedy = (self._greedy(pair, left) for _ in range(_ATTEMPTS))
        for recipe in itertools.chain(greedy, self._beside_admitted(pair)):
            if recipe and drawback(recipe) < math.inf and self._visible(recipe)[a, b]:
                yield recipe

    def _probe(self) -> None:
        """Learn which values are admitted at all, so that the others spoil no recipe."""
        self._probed, starts = True, [case.recipe for case in self._admitted]
        for n, choice in enumerate(self._choices):
            if not any(choice in case.recipe.items() for case in self._admitted):
                recipes = (self.nearest(start, dict([choice])) for start in starts)
                self._allowed[n] = self._first_admitted(recipes) is not None

    def _starts(self) -> Iterator[Case]:
        """Yield the textbook cases or, if none is admitted, any one case that is."""
        seen = []
        for wanted in _TEXTBOOK:
            recipe = self.nearest(wanted, {})
            if recipe not in seen and (case := self._first_admitted([recipe])):
                yield case
            seen.append(recipe)
        if not self._admitted and (case := self._first_admitted(self._far_and_wide())):
            yield case
        if not self._admitted:
            self._allowed[:] = False

    def _far_and_wide(self) -> Iterator[Recipe | None]:
        """Yield plain recipes of each size, then with one more change, then any at all."""
        sizes = [
            dict(zip(_SIZES, size, strict=True))
            for size in itertools.product(*(self.features[name] for name in _SIZES))
        ]
        yield from (self.nearest({}, size) for size in sizes)
        yield from (self.nearest(_TEXTBOOK[0], dict([choice])) for choice in self._choices)
        for _ in range(_MOST_REFUSALS // 2):
            yield self._filled({}, lambda _, options: self._random.random(len(options)))
