import collections

import numpy as np
import pytest
from hypothesis import Phase, find, given, settings
from hypothesis import strategies as st

import wpgsd_lab as wl
from properties.mutants import READERS
from wpgsd_lab.design.spending import FAMILIES
from wpgsd_lab.generators.design_strategies import designs_of_any_graph

seeded = settings(max_examples=300, derandomize=True, database=None, deadline=None)


def test_the_corners_are_reached_often():
    seen = collections.Counter()

    @settings(seeded, max_examples=600)
    @given(designs_of_any_graph())
    def draw(design):
        graph, corr = design.graph, design.correlation.to_numpy(design.blocks[0])
        keys, weights = design.to_dict(), graph.weights_without(())
        infinitesimal = "epsilon" in str(keys.get("transitions"))
        plain = "entangled" not in keys and not infinitesimal
        edges = np.array(graph.transitions if plain else [[0]], float)
        corners = {
            "zero weight": 0 in weights,
            "closed loop": (edges * edges.T == 1).any(),
            "sum under 1": sum(weights) < 1,
            "singular": np.linalg.eigvalsh(corr)[0] < 1e-12,
            "negative": (corr < 0).any(),
            "blocks": len(design.blocks) > 1,
            "skipped": not design.tested.all(),
            "epsilon": infinitesimal,
            "observed": design.analyses_held,
            "allocation": design.allocation,
            "stopped": design.stopped.any(),
            "minimum": "minimum" in str(keys.get("spending_time")),
            **{key: key in keys for key in ("correlation", "entangled", "futility")},
        }
        seen.update({name: int(bool(reached)) for name, reached in corners.items()})

    draw()
    assert min(seen.values()) >= 5, seen


def test_rules_and_variances_are_drawn_when_asked_for():
    seen = set()
    some, always = st.booleans(), st.just(True)

    @settings(seeded, max_examples=200)
    @given(wl.strategies.designs(rules=always, variances=some, allocation=always, observed=some))
    def draw(design):
        seen.update(design.to_dict())
        features = ("effects", "allocation", "spending", "spending time", "look-back")
        seen.update((feature, READERS[feature](design)) for feature in features)

    draw()
    assert seen >= {
        *("null", "observed_effects", "observed_dates"),
        *(("effects", "means"), ("effects", "rates")),
        *(("allocation", "by stratum"), ("allocation", "beside counts")),
        *(("spending time", "calendar"), ("spending time", "another hypothesis")),
        ("spending", "nominal, then a function"),
        ("look-back", "by hypothesis"),
    }


@settings(seeded, max_examples=100)
@given(wl.strategies.designs() | wl.Domain().designs(), wl.strategies.graphs())
def test_by_default_a_graph_is_plain_and_its_transitions_are_numbers(design, graph):
    keys = design.to_dict()
    assert keys.keys().isdisjoint(["effects", "null", "survival"])
    assert len(set(design.looks_back)) == 1
    for drawn in (design.graph, graph):
        assert type(drawn) is wl.Graph
        assert np.array(drawn.transitions, float).sum(axis=1).max() <= 1 + 1e-12


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_is_drawn(family):
    designs = wl.strategies.designs(graphs=st.just(wl.Graph.holm(1)))
    patient = settings(seeded, max_examples=3000, phases=[Phase.generate])
    found = find(designs, lambda design: design.spending[0].family == family, settings=patient)
    assert found.spending[0].family == family


def test_p_values_come_next_to_a_bound_and_effects_keep_a_null():
    design = wl.example_design().replace(tested_at={"H1": [2]})
    bound = wl.boundaries(design).p_bound[0, 2, 1].item()
    p = find(
        wl.strategies.p_values(design),
        lambda p: abs(p[2, 1] / bound - 1) < 0.002,
        settings=settings(seeded, max_examples=3000),
    )
    np.testing.assert_array_equal(np.isnan(p), ~design.tested)
    assert (
        find(
            wl.strategies.effects(design), lambda drift: (drift > 0).sum() == 2, settings=seeded
        ).min()
        == 0
    )


@settings(seeded, max_examples=60)
@given(st.data())
def test_a_domain_draws_only_what_it_admits(data):
    domain = wl.Domain(
        hypotheses=(2, 3),
        analyses=2,
        negative_correlation=False,
        equal_weights=True,
        blocks=False,
        skipped_analyses=False,
        methods=["fixed"],
    )
    assert domain.excludes(data.draw(domain.designs())) is None


def test_a_bare_value_is_explained():
    with pytest.raises(wl.InputError, match=r"st.just\(3\)"):
        find(wl.strategies.graphs(hypotheses=3), lambda graph: True, settings=seeded)


@pytest.mark.parametrize("graphs", [None, wl.strategies.graphs()])
def test_two_endpoints_are_drawn_when_asked_for(graphs):
    seen, some = set(), st.booleans()
    options = {"graphs": graphs, "rules": some, "variances": some, "skipped": some}

    @settings(seeded, max_examples=100)
    @given(wl.strategies.designs(endpoints=st.just(True), **options))
    def draw(design):
        assert len(design.blocks) == min(len(design.hypotheses), 2)
        seen.update([*design.to_dict(), tuple(design.blocks[0])])

    draw()
    assert seen >= {"trial", "counts", "correlation", "effects", ("H1", "H2"), ("H1", "H3")}
