"""The features in which real designs differ, and which of their values can occur together.

A choice is a feature with one of its values, and a recipe makes a choice for every feature.
from_features.py builds a design from a recipe. This file lists the features, then the constraints
between choices, and then the cost of testing a recipe.
"""

import itertools
import math
from collections.abc import Mapping
from typing import TypeAlias

from wpgsd_lab.design import spending

Value: TypeAlias = str | int | float
Recipe: TypeAlias = Mapping[str, Value]
Choice: TypeAlias = tuple[str, Value]  # a feature, with one of its values
Features: TypeAlias = Mapping[str, tuple[Value, ...]]

ALPHAS = (0.025, 0.05, 0.01, 0.1, 0.005, 0.2, 0.001)
FAMILIES = tuple(spending.FAMILIES)
CLASSICAL = tuple(name for name, family in spending.FAMILIES.items() if family.formula is None)
OBSERVED = ("observed counts", "under way", "underrun", "overrun", "unplanned analysis")
LEVEL_THEN_FUNCTION = "nominal, then a function"
CHANGING_OVERLAP = ("overlap grows", "overlap shrinks")

# The plainest value of each feature comes first, and counterexamples shrink towards it.
FEATURES: Features = {
    "hypotheses": (1, 2, 3, 4, 5, 6, 7, 8),
    "analyses": (1, 2, 3, 4, 5, 6),
    "method": ("bonferroni", "overall", "separate", "fixed"),
    "blocks": (1, 2, 3),
    # Each block is an endpoint, with the same doses or populations. The hypotheses are listed
    # either endpoint by endpoint, or with the endpoints of each comparison together.
    "order": ("by endpoint", "by comparison"),
    "graph": (
        "holm",
        "fallback",
        "sequence",
        "gatekeeping",
        "epsilon",
        "random",
        "entangled",
        "no edges",
        "successive",  # each primary hypothesis passes its weight to its own secondary
    ),
    "weights": ("equal", "unequal", "one large", "some zero", "unspent"),
    "correlation": (
        *("shared control", "independent", "nested", "overlapping"),
        *("strong", "singular", "negative"),
    ),
    "information": ("planned counts", "matrix", *OBSERVED),
    "allocation": ("not stated", "equal", "unequal", "by stratum", "beside counts"),
    "effects": ("not stated", "means", "rates"),
    "spacing": ("even", "early", "late", "by hypothesis", *CHANGING_OVERLAP),
    "spending": (*FAMILIES, LEVEL_THEN_FUNCTION, "by hypothesis"),
    "spending time": ("information", "given", "minimum", "another hypothesis", "calendar"),
    "skipped analysis": ("none", "first", "middle", "last"),
    "look-back": ("yes", "no", "by hypothesis"),
    "stopped hypothesis": ("no", "yes"),
    "futility": ("no", "yes"),
    "alpha": ALPHAS,
}
PLAIN: Recipe = {name: values[0] for name, values in FEATURES.items()}

# Optional ways to specify a design. A procedure that raises an error on any of these is reported
# as limited, and does not fail the verification.
OPTIONAL: frozenset[Choice] = frozenset(
    {
        ("graph", "epsilon"),
        ("graph", "entangled"),
        *(("information", course) for course in OBSERVED),
        ("information", "matrix"),
        *((name, value) for name in ("allocation", "effects") for value in FEATURES[name][1:]),
        *(("spending time", rule) for rule in ("minimum", "another hypothesis", "calendar")),
        ("look-back", "by hypothesis"),
        ("stopped hypothesis", "yes"),
        ("futility", "yes"),
        *(("spending", family) for family in (*CLASSICAL, LEVEL_THEN_FUNCTION)),
    }
)

# Under each of these choices, a fault in the features listed has no way to show. With weight
# unspent or never passed on, the error rate is below alpha whatever else the design holds. After an
# overrun, the later analyses have nothing to spend.
MASKED_FEATURES: Mapping[Choice, tuple[str, ...]] = {
    ("hypotheses", 1): ("graph", "weights", "correlation", "blocks"),
    ("analyses", 1): ("spending", "look-back", "spacing", "spending time"),
    ("weights", "unspent"): tuple(FEATURES),
    ("graph", "no edges"): tuple(FEATURES),
    ("information", "overrun"): tuple(FEATURES),
}

# The fewest hypotheses, and then the fewest analyses, that each choice needs. The default is 1.
_FEWEST_HYPOTHESES: Mapping[Choice, int] = {
    **{(name, value): 2 for name in ("graph", "correlation") for value in FEATURES[name][1:]},
    **{("weights", value): 2 for value in ("unequal", "one large", "some zero")},
    ("graph", "gatekeeping"): 3,
    ("graph", "epsilon"): 3,
    ("graph", "successive"): 3,
    ("order", "by comparison"): 3,
    ("blocks", 2): 2,
    ("blocks", 3): 3,
    **{("spacing", value): 2 for value in ("by hypothesis", *CHANGING_OVERLAP)},
    ("spending", "by hypothesis"): 2,
    ("spending time", "another hypothesis"): 2,
    ("look-back", "by hypothesis"): 2,
    ("allocation", "beside counts"): 2,
    ("stopped hypothesis", "yes"): 2,
}
_FEWEST_ANALYSES: Mapping[Choice, int] = {
    **{
        (name, value): 2
        for name in (
            "spacing",
            "spending time",
            "skipped analysis",
            "stopped hypothesis",
            "futility",
        )
        for value in FEATURES[name][1:]
    },
    ("skipped analysis", "middle"): 3,
    ("spending", LEVEL_THEN_FUNCTION): 3,
    **{("information", value): 2 for value in ("under way", "overrun", "unplanned analysis")},
}
_SHARING = tuple(value for value in FEATURES["correlation"] if value != "independent")
_COUNTED = tuple(value for value in FEATURES["information"] if value != "matrix")
# For each of these choices: other features, and the only values that they may then take.
_NEEDS: Mapping[Choice, Features] = {
    ("graph", "sequence"): {"weights": ("some zero",)},
    ("graph", "successive"): {"weights": ("some zero",), "blocks": (2, 3)},
    ("order", "by comparison"): {"blocks": (2, 3)},
    ("method", "fixed"): {"spending": ("points",)},
    ("method", "overall"): {"spending": (*FAMILIES, LEVEL_THEN_FUNCTION)},
    ("information", "matrix"): {"allocation": ("not stated",), "effects": ("not stated",)},
    ("allocation", "beside counts"): {"blocks": (2, 3)},
    ("spending time", "minimum"): {"information": OBSERVED},
    ("spending time", "another hypothesis"): {"information": _COUNTED},
    # The dates come from a survival model, in which every cell has the same hazard.
    ("spending time", "calendar"): {
        "information": _COUNTED,
        "allocation": ("equal", "unequal"),
        "effects": ("not stated",),
        "spacing": ("even", "early", "late"),
    },
    **{("spacing", value): {"correlation": _SHARING} for value in CHANGING_OVERLAP},
}
# These choices fix the spend of each planned analysis, so they allow no unplanned analysis.
_BY_ANALYSIS: frozenset[Choice] = frozenset(
    {
        ("method", "fixed"),
        ("spending time", "given"),
        *(
            ("spending", f)
            for f in ("points", "obrien_fleming", "pocock", "wang_tsiatis", "nominal")
        ),
    }
)


def _rules_out(choice: Choice, other: Choice) -> bool:
    """Return True if `choice` excludes `other`. `clash` checks both directions."""
    feature, value = other
    if feature == "hypotheses":
        return int(value) < _FEWEST_HYPOTHESES.get(choice, 1)
    if feature == "analyses":
        return int(value) < _FEWEST_ANALYSES.get(choice, 1)
    if other == ("information", "unplanned analysis") and choice in _BY_ANALYSIS:
        return True
    return choice in _NEEDS and value not in _NEEDS[choice].get(feature, (value,))


def clash(one: Choice, other: Choice) -> bool:
    """Return True if no design can have both choices."""
    return _rules_out(one, other) or _rules_out(other, one)


def as_planned(recipe: Recipe) -> Recipe:
    """Return the recipe as it was planned, that is, without any unplanned analysis."""
    if recipe.get("information") != "unplanned analysis" or "analyses" not in recipe:
        return recipe
    return {**recipe, "analyses": int(recipe["analyses"]) - 1, "information": "observed counts"}


def is_possible(recipe: Recipe) -> bool:
    """Return True if no two choices clash, either in the recipe or in its plan."""
    return not any(
        _rules_out(one, other)
        for version in (recipe, as_planned(recipe))
        for one, other in itertools.product(version.items(), repeat=2)
    )


def work(recipe: Recipe) -> float:
    """Return the rough time to solve and simulate a design, where a small design takes 1.

    The formula is a heuristic, used only to steer the search away from slow designs. A feature
    that the recipe leaves out is given its cheapest value.
    """
    count, analyses = int(recipe.get("hypotheses", 1)), int(recipe.get("analyses", 1))
    blocks = int(recipe.get("blocks", 3))
    largest = math.ceil(count / blocks)
    # A block has a problem for each set of its members and each way to weight them, which
    # depends on who is left in other blocks. Each problem grows with its statistics.
    graph, outside = recipe.get("graph"), count - largest
    uneven = graph in ("random", "entangled") or (
        graph == "holm" and recipe.get("weights", "equal") != "equal"
    )
    problems = blocks * (2**largest - largest - 1) * (1.7**outside if uneven else 1 + outside / 4)
    solving = problems * (0.01 + ((largest / 2 + 0.6) * analyses) ** 2 * analyses / 2400)
    if recipe.get("correlation") in ("nested", "overlapping", "strong", "singular"):
        solving *= 1 + analyses / 2  # high correlations need finer rules
    if recipe.get("method") == "bonferroni":
        solving /= 4  # not 0, since a black box may solve a parametric method all the same
    reading = (count * analyses) ** 2 / 300 if recipe.get("information") == "matrix" else 0.0
    if recipe.get("effects", PLAIN["effects"]) != PLAIN["effects"] or (
        recipe.get("allocation") == "by stratum" or recipe.get("spending time") == "calendar"
    ):
        reading += count * largest * analyses / 20  # their covariance is derived pair by pair
    return float(solving + reading + count * analyses / 12)


def recipe_cost(recipe: Recipe) -> float:
    """Return the cost of a recipe, as the number of new pairs it must cover to be worth choosing.

    The cost adds penalties to the running time for choices that could hide a fault. It is infinite
    if the choices cannot all take effect in one design.
    """
    correlation = recipe.get("correlation")
    fewest = max(int(_NEEDS.get(choice, {}).get("blocks", (1,))[0]) for choice in recipe.items())
    blocks = recipe.get("blocks", fewest)
    planned = as_planned(recipe)
    if planned is not recipe and any(
        _rules_out(choice, ("analyses", planned["analyses"])) for choice in planned.items()
    ):
        return math.inf  # the plan has too few analyses
    if blocks == recipe.get("hypotheses") and (
        correlation not in (None, PLAIN["correlation"]) or recipe.get("spacing") in CHANGING_OVERLAP
    ):
        return math.inf  # no block has two members to be correlated
    skips = recipe.get("skipped analysis") not in (None, "none")
    if recipe.get("futility") == "yes" and skips and planned.get("analyses") == 2:
        return math.inf  # there may be no hypothesis left with an interim
    # Each of these keeps the error rate under the global null below alpha, where it could hide
    # a fault. With no edges, no other scenario reaches alpha either.
    slack = (
        recipe.get("stopped hypothesis") == "yes",
        recipe.get("skipped analysis") == "last"
        and (recipe.get("spending time") == "given" or recipe.get("spending") == "points"),
        recipe.get("method") == "bonferroni"
        and correlation not in (None, "independent", "negative"),
        float(recipe.get("alpha", 0)) > 0.025
        and (blocks != 1 or recipe.get("method") == "bonferroni"),
    )
    # These choices distort the spacing of the analyses, so they are penalised too.
    bent = (recipe.get("information") in OBSERVED[1:]) + (recipe.get("spacing") in CHANGING_OVERLAP)
    # The correlation cannot follow a changing overlap if it is singular or fixed by the arms'
    # sizes, and the change goes unseen if an analysis at either end is skipped.
    idle = recipe.get("spacing") in CHANGING_OVERLAP and (
        correlation in ("singular", "negative")
        or (
            correlation == "shared control" and recipe.get("allocation") not in (None, "not stated")
        )
        or recipe.get("skipped analysis") in ("first", "last")
    )
    return (
        work(recipe)
        + bent
        + 10 * idle
        + sum(slack) * (10 if recipe.get("graph") == "no edges" else 1)
    )
