import functools
import itertools

import numpy as np
import pytest

import wpgsd_lab as wl
from properties.mutants import READERS, fwer_by_integration
from wpgsd_lab.design.schema import DESIGN_KEYS
from wpgsd_lab.design.spending import FAMILIES
from wpgsd_lab.generators.covering import Covering
from wpgsd_lab.generators.features import FEATURES, clash


def covering_of(domain, seed=0):
    covering = Covering(domain.features(), lambda design: not domain.excludes(design), seed)
    return covering, list(covering.cases())


@functools.cache
def everything():
    return covering_of(wl.Domain())


def test_every_pair_that_can_exist_is_in_some_design():
    covering, cases = everything()
    found = {pair for case in cases for pair in itertools.combinations(case.recipe.items(), 2)}
    choices = [(name, value) for name, values in FEATURES.items() for value in values]
    for one, other in itertools.combinations(choices, 2):
        assert ((one, other) in found) == (one[0] != other[0] and not clash(one, other))
    assert covering.pairs(case.recipe for case in cases)[1] == []
    assert set(FAMILIES) < set(FEATURES["spending"])


def test_every_key_that_bears_on_a_decision_is_in_some_design():
    used = set().union(*(case.design.to_dict() for case in everything()[1]))
    names = {"analyses", "symbols", "format_version", "counted"}  # labels and records
    other_spellings = {"edges"}  # of transitions
    made_by_a_rule = {"adapted_from"}
    assert set(DESIGN_KEYS) - used == names | other_spellings | made_by_a_rule


@pytest.mark.parametrize(
    "feature",
    [
        f
        for f in READERS
        if f not in ("graph", "weights", "correlation", "spacing", "spending time")
    ],
)
def test_a_design_has_the_features_of_its_recipe(feature):
    for design, recipe, _ in everything()[1]:
        assert READERS[feature](design) == recipe[feature]


def test_the_designs_are_tight():
    """A sound procedure reaches alpha on them, so a small excess cannot hide."""
    for design, recipe, _ in everything()[1][::9]:
        spare = recipe["weights"] == "unspent" or recipe["graph"] == "no edges"
        if not spare and design.tested[-1, -1]:
            last = np.arange(len(design.hypotheses)) == len(design.hypotheses) - 1
            fwer = fwer_by_integration(wl.reject, design, last)
            assert fwer == pytest.approx(design.alpha, rel=0.005), recipe


@pytest.mark.parametrize(
    "domain",
    [
        wl.Domain(hypotheses=1, analyses=2, alphas=[0.7], methods=["bonferroni"]),
        wl.Domain(analyses=1, equal_weights=True, negative_correlation=False),
        wl.Domain(hypotheses=2, analyses=2, equal_information=True, methods=["fixed"]),
        wl.Domain(
            hypotheses=(9, 10), analyses=1, blocks=False, methods=["bonferroni"], alphas=[0.3]
        ),
    ],
)
def test_a_domain_is_covered_from_within(domain):
    covering, cases = covering_of(domain)
    assert cases
    assert not any(domain.excludes(case.design) for case in cases)
    assert covering.pairs(case.recipe for case in cases)[1] == []


def test_doses_and_populations_with_two_endpoints_come_early():
    domain = wl.Domain(hypotheses=4, analyses=1, negative_correlation=False, ordered=True)
    cases = Covering(domain.features(), lambda design: True, 1).cases()
    seen = set()
    for design, recipe, _ in itertools.islice(cases, 13):
        if recipe["graph"] == "successive":
            primary, secondary = ([design.hypotheses.index(h) for h in b] for b in design.blocks)
            edges = np.array(design.graph.transitions, float)
            assert sum(design.graph.weights[i] for i in primary) == 1
            assert np.array_equal(edges[np.ix_(primary, secondary)] > 0, np.eye(2))
            correlation = round(design.correlation.to_numpy()[tuple(primary)], 2)
            seen.add((tuple(primary), correlation, "trial" in design.to_dict()))
    # Doses that share a control correlate by 1/2, and half a population with all by its root.
    assert seen >= {
        *(((0, 1), 0.5, False), ((0, 2), 0.5, True)),
        *(((0, 1), 0.71, True), ((0, 2), 0.71, False)),
    }
