"""A set of designs in which every pair of feature values occurs at least once.

The recipes come from the usual greedy construction of a covering array: start from a pair that is
not yet covered, and give each other feature the value that covers the most new pairs. Sets of
pairs are held as boolean matrices, with a row and a column for each choice.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.errors import InfeasibleError
from wpgsd_lab.generators.features import (
    MASKED_FEATURES,
    Choice,
    Features,
    Recipe,
    clash,
    is_possible,
    recipe_cost,
)
from wpgsd_lab.generators.from_features import design_from
from wpgsd_lab.numeric.arrays import Bools

# The number of seeds for the details that a recipe leaves open, such as the exact weights.
VARIANTS = 100
# The number of recipes of each kind that are tried for a pair before it is given up.
_ATTEMPTS = 4
# The search gives up after this many refused designs, which limits the work for a narrow domain.
_MOST_REFUSALS = 1500
_SIZES = ("hypotheses", "analyses")
_STRONG_PAIR: Recipe = {
    "hypotheses": 2,
    "analyses": 2,
    "method": "overall",
    "correlation": "strong",
}
_TWO_BY_TWO: Recipe = {"hypotheses": 4, "blocks": 2, "graph": "successive", "weights": "some zero"}
# Most faults show in at least one of these simple designs, so they come first for every seed.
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
    # Doses and then populations, each with two endpoints, told by counts and by a trial.
    _TWO_BY_TWO,
    {**_TWO_BY_TWO, "allocation": "equal", "order": "by comparison", "analyses": 2},
    {**_TWO_BY_TWO, "correlation": "nested", "allocation": "equal", "method": "overall"},
    {**_TWO_BY_TWO, "correlation": "nested", "order": "by comparison"},
    # Variances move the correlation most where arms share a control.
    {
        **{"hypotheses": 2, "method": "overall", "allocation": "equal"},
        **{"effects": "means", "information": "observed counts"},
    },
)


class Case(NamedTuple):
    """A design with the recipe and variant that produced it.

    A user's design has an empty recipe.
    """

    design: Design
    recipe: Recipe
    variant: int = 0


def _consistent(features: Features) -> Features:
    """Return the features without the values that are impossible or could have no effect."""
    kept = dict(features)
    for (feature, value), hidden in MASKED_FEATURES.items():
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
    """Generates designs that `admits` accepts, and that cover all pairs of feature values."""

    def __init__(self, features: Features, admits: Callable[[Design], bool], seed: int) -> None:
        self.features, self._admits = _consistent(features), admits
        self._random = np.random.default_rng(seed)
        self._choices = [(name, v) for name, values in self.features.items() for v in values]
        self._index = {choice: n for n, choice in enumerate(self._choices)}
        self._feature = np.array([name for name, _ in self._choices])
        self._compatible = np.array(
            [[self._go_together(a, b) for b in self._choices] for a in self._choices]
        )
        self._masking = {
            c for c in MASKED_FEATURES if c in self._index and len(self.features[c[0]]) > 1
        }
        self._allowed = np.ones(len(self._choices), bool)
        self._admitted: list[Case] = []
        self._refusals, self._probed = 0, False

    def _go_together(self, one: Choice, other: Choice) -> bool:
        """Return True if two choices belong to different features and can occur in one design."""
        most = {size: max(map(int, self.features[size])) for size in _SIZES}
        impossible = clash(one, other) or recipe_cost(most | dict([one, other])) == math.inf
        return one[0] != other[0] and not impossible

    @property
    def expected_size(self) -> int:
        """A rough estimate of the number of cases in one covering."""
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
        """Yield the cases of one covering, textbook designs first. Each call gives new cases."""
        uncovered = self._compatible.copy()
        for case in self._starts():
            uncovered &= ~self._covered_pairs(case.recipe)
            yield case
        # Pairs from two features with many values are the least likely to be covered by chance, so
        # they tend to go first.
        sizes = np.array([len(self.features[name]) for name in self._feature])
        urgency = np.outer(sizes, sizes) ** 2.0
        room = 2 * self.expected_size
        for a, b in self._in_order(uncovered, urgency):
            if self._refusals and not self._probed:
                self._find_allowed_values()
            wanted = room and uncovered[a, b] and self._allowed[a] and self._allowed[b]
            if wanted and (
                new_case := self._first_admitted(self._recipes_for_pair(a, b, uncovered))
            ):
                uncovered &= ~self._covered_pairs(new_case.recipe)
                room -= 1
                yield new_case

    def pairs(self, recipes: Iterable[Recipe]) -> tuple[int, list[tuple[Choice, Choice]]]:
        """Return the number of pairs that there are to cover, and those that the recipes miss."""
        wanted = np.triu(self._compatible & np.outer(self._allowed, self._allowed))
        missed = wanted.copy()
        for recipe in recipes:
            missed &= ~self._covered_pairs(recipe)
        listed = [(self._choices[a], self._choices[b]) for a, b in np.argwhere(missed)]
        return int(wanted.sum()), listed

    def _in_order(self, uncovered: Bools, urgency: np.ndarray) -> list[list[int]]:
        """Return the uncovered pairs in a random order that favours a high `urgency`."""
        waits = self._random.exponential(size=uncovered.shape) / urgency
        upper = np.triu(uncovered)
        return list(np.argwhere(upper)[np.argsort(waits[upper])].tolist())

    def _visible(self, recipe: Recipe) -> Bools:
        """Return the pairs whose faults could show in a design with these choices.

        A choice in MASKED_FEATURES hides the pairs of the features that it masks, except for pairs
        that include the choice itself.
        """
        visible = self._compatible.copy()
        for choice in self._masking & set(recipe.items()):
            hidden, position = np.isin(self._feature, MASKED_FEATURES[choice]), self._index[choice]
            shown = np.outer(~hidden, ~hidden)
            shown[position] = shown[:, position] = True
            visible &= shown
        return visible

    def _covered_pairs(self, recipe: Recipe) -> Bools:
        """Return the pairs that a recipe covers: it has both choices, and does not mask them."""
        chosen = np.zeros(len(self._choices), bool)
        chosen[[self._index[choice] for choice in recipe.items()]] = True
        return np.asarray(np.outer(chosen, chosen) & self._visible(recipe))

    def nearest(self, base: Recipe, required: Recipe) -> Recipe | None:
        """Return a recipe that has the `required` choices and otherwise follows `base`.

        Where `base` has no value that fits, the simplest value that fits is used. Return None if
        some feature has no such value.
        """
        wanted = np.array([base.get(name) == value for name, value in self._choices])
        order = np.arange(len(wanted))
        return self._filled(required, lambda _, options: 1e3 * wanted[options] - order[options])

    def _greedy(self, required: Recipe, uncovered: Bools) -> Recipe | None:
        """Complete a recipe with the values that cover the most new pairs for their cost."""
        new = uncovered & self._visible(required)

        def merit(recipe: Recipe, options: list[int]) -> np.ndarray:
            chosen = [self._index[choice] for choice in recipe.items()]
            # Count the new pairs with the choices made so far, and give a small credit for pairs
            # with choices still to come. Masking choices are a last resort, and noise breaks ties.
            gain = new[options][:, chosen].sum(axis=1) + 0.03 * new[options].sum(axis=1)
            costs = [recipe_cost({**recipe, **dict([self._choices[n]])}) for n in options]
            hides = np.array([self._choices[n] in self._masking for n in options])
            return np.asarray(gain - costs - 1e6 * hides + self._random.random(len(options)))

        return self._filled(required, merit)

    def _filled(
        self, required: Recipe, merit: Callable[[Recipe, list[int]], np.ndarray]
    ) -> Recipe | None:
        """Complete a recipe by giving each remaining feature its compatible value of most merit.

        Return None if some feature has no compatible value.
        """
        recipe = dict(required)
        fits = self._allowed & self._compatible[[self._index[c] for c in required.items()]].all(
            axis=0
        )
        for name, values in self.features.items():
            if name in recipe:
                continue
            indices = [self._index[name, value] for value in values]
            options = [n for n in indices if fits[n]]
            if not options:
                return None
            best = options[int(np.argmax(merit(recipe, options)))]
            recipe[name] = self._choices[best][1]
            fits &= self._compatible[best]
        return {name: recipe[name] for name in self.features}

    def _first_admitted(self, recipes: Iterable[Recipe | None]) -> Case | None:
        """Return the case of the first recipe whose design is admitted, or None."""
        for recipe in recipes:
            if recipe is None or self._refusals > _MOST_REFUSALS:
                continue
            if case := self.case(recipe, int(self._random.integers(VARIANTS))):
                self._admitted.append(case)
                return case
        return None

    def _near_admitted(self, required: Recipe) -> Iterator[Recipe | None]:
        """Yield recipes with the `required` choices, each close to a case already admitted."""
        for n in self._random.permutation(len(self._admitted))[:_ATTEMPTS].tolist():
            yield self.nearest(self._admitted[n].recipe, required)

    def _recipes_for_pair(self, a: int, b: int, uncovered: Bools) -> Iterator[Recipe]:
        """Yield recipes that cover the pair (a, b): greedy first, then near admitted cases."""
        pair = dict([self._choices[a], self._choices[b]])
        greedy = (self._greedy(pair, uncovered) for _ in range(_ATTEMPTS))
        for recipe in itertools.chain(greedy, self._near_admitted(pair)):
            if recipe and recipe_cost(recipe) < math.inf and self._visible(recipe)[a, b]:
                yield recipe

    def _find_allowed_values(self) -> None:
        """Find the values that the domain seems never to admit, so that recipes avoid them."""
        self._probed, starts = True, [case.recipe for case in self._admitted]
        for n, choice in enumerate(self._choices):
            if not any(choice in case.recipe.items() for case in self._admitted):
                recipes = (self.nearest(start, dict([choice])) for start in starts)
                self._allowed[n] = self._first_admitted(recipes) is not None

    def _starts(self) -> Iterator[Case]:
        """Yield the admitted textbook cases or, if there are none, any single admitted case."""
        seen = []
        for wanted in _TEXTBOOK:
            recipe = self.nearest(wanted, {})
            if recipe not in seen and (case := self._first_admitted([recipe])):
                yield case
            seen.append(recipe)
        if not self._admitted and (case := self._first_admitted(self._fallback_recipes())):
            yield case
        if not self._admitted:
            self._allowed[:] = False

    def _fallback_recipes(self) -> Iterator[Recipe | None]:
        """Yield recipes to try when the domain admits no textbook design.

        First come the simplest recipes of each size, then the first textbook recipe with one
        change, and then random recipes.
        """
        sizes = [
            dict(zip(_SIZES, size, strict=True))
            for size in itertools.product(*(self.features[name] for name in _SIZES))
        ]
        yield from (self.nearest({}, size) for size in sizes)
        yield from (self.nearest(_TEXTBOOK[0], dict([choice])) for choice in self._choices)
        for _ in range(_MOST_REFUSALS // 2):
            yield self._filled({}, lambda _, options: self._random.random(len(options)))
