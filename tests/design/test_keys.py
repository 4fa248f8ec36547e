"""What follows from the table of keys: the arguments of Design, renaming and reordering."""

import inspect
import json
import re

import pytest
import xarray as xr

import wpgsd_lab as wl
from tests.helpers import zhao
from tests.keyed_designs import KEYED, keyed
from wpgsd_lab.design import schema
from wpgsd_lab.design.schema import DESIGN_KEYS, relabelled_keys
from wpgsd_lab.verification.invariants import relabelled

OLD = ["H1", "H2", "H3"]


def renamed_in_the_text(name, new):
    """Return the design that an editor's search and replace would give."""
    text = re.sub(r"H([123])", lambda match: new[int(match[1]) - 1], json.dumps(KEYED[name]))
    return wl.Design.from_dict(json.loads(text))


def test_the_arguments_of_a_design_are_its_keys():
    assert set(inspect.signature(wl.Design).parameters) == {"graph", *DESIGN_KEYS}


def test_the_cases_here_have_every_key():
    assert set(DESIGN_KEYS).difference(*KEYED.values()) == {"format_version", "symbols"}


def test_a_key_displaces_only_other_keys():
    for name, key in DESIGN_KEYS.items():
        assert set(key.displaces) <= DESIGN_KEYS.keys() - {name}


@pytest.mark.parametrize("name", KEYED)
def test_the_constructor_reads_what_a_file_holds(name):
    assert wl.Design(format_version=1, **KEYED[name]).to_dict() == keyed(name).to_dict()


def test_the_constructor_takes_symbols_and_one_graph():
    keys = KEYED["fixed"] | {"weights": ["w", "1 - w", 0]}
    assert wl.Design(symbols=["w"], **keys).subs({"w": 1}).graph.weights == (1, 0, 0)
    with pytest.raises(wl.InputError, match="Give a graph, or else"):
        wl.Design(wl.Graph.holm(3), **keys)


def test_epsilon_can_be_given_a_value():
    assert keyed("edges").subs({wl.epsilon: 1}).graph.transitions[0] == (0, 0, 1)


@pytest.mark.parametrize("name", KEYED)
@pytest.mark.parametrize(
    "new",
    [
        ["A", "H2", "B"],
        ["z", "family", "at"],
        ["spending", "inner", "stops"],
        ["all", "minimum", "hypothesis"],
        ["arm", "comparisons", "events"],
    ],
    ids=" ".join,
)
def test_renaming_carries_every_key_along(name, new):
    design = keyed(name)
    renamed = design.replace(hypotheses=new)
    assert renamed.to_dict() == renamed_in_the_text(name, new).to_dict()
    assert renamed.replace(hypotheses=OLD).to_dict() == design.to_dict()


@pytest.mark.parametrize("name", KEYED)
def test_reordering_moves_no_bound(name):
    def alone_and_together(design):
        quick = design if design.adapted_from else design.replace(method="bonferroni")
        bounds = wl.boundaries(quick).p_bound
        return bounds.sel(hypothesis=OLD, intersection=[" & ".join(design.hypotheses), *OLD])

    design = keyed(name)
    turned = design.replace(hypotheses=["H3", "H1", "H2"])
    expected = alone_and_together(design)
    xr.testing.assert_allclose(alone_and_together(turned).assign_coords(expected.coords), expected)
    pair = ("H1", 1), ("H3", 1)
    assert turned.correlation[pair] == design.correlation[pair]


@pytest.mark.parametrize("name", KEYED)
def test_the_verifier_s_relabelling_reorders_and_renames(name):
    expected = renamed_in_the_text(name, ["H2", "H3", "H1"]).replace(hypotheses=OLD)
    assert relabelled(keyed(name), [2, 0, 1]) == expected
    as_typed = relabelled_keys(KEYED[name], schema.Relabelling(OLD, OLD, [2, 0, 1]))
    assert wl.Design.from_dict(as_typed) == expected


def test_a_graph_with_other_names_renames_nothing():
    with pytest.raises(wl.InputError, match="H1"):
        zhao().replace(graph=wl.Graph.holm(["A", "B", "C"]))


@pytest.mark.parametrize("new", [["H2", "A", "H1"], ["H1", "H2"], [*OLD, "H4"]])
def test_other_changes_of_the_hypotheses_need_a_graph(new):
    with pytest.raises(wl.InputError, match="the graph cannot follow"):
        zhao().replace(hypotheses=new)


def test_a_value_may_name_a_hypothesis_or_be_a_keyword():
    place = schema.table_by_hypothesis(schema.a_name("minimum"))
    change = schema.Relabelling(["all", "sub", "minimum"], ["A", "B", "C"], [0, 1, 2])
    given = {"all": "sub", "sub": "minimum", "minimum": [0.5, 1]}
    assert place(given, change) == {"A": "B", "B": "minimum", "C": [0.5, 1]}
