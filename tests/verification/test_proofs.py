import pytest
import sympy

import wpgsd_lab as wl
from tests.helpers import zhao

w, v, g, n, s = sympy.symbols("w v g n s")


def statuses(proofs):
    return [proof.status for proof in proofs.values()]


def test_a_valid_family_is_proved_up_to_its_closed_loops():
    graph = wl.Graph.successive(["A", "B"], ["a", "b"], [w, 1 - w], gamma=g)
    assert statuses(wl.prove(graph, {w: (0, 1), g: (0, 1)})) == ["proved"] * 3


def test_a_range_may_depend_on_an_earlier_symbol():
    graph = wl.Graph.holm(3, [w, v, 1 - w - v])
    assert statuses(wl.prove(graph, {w: (0, 1), v: (0, 1 - w)})) == ["proved"] * 3
    witness = wl.prove(graph, {w: (0, 1), v: (0, 1)})["non_negative"].witness
    assert witness["w"] + witness["v"] > 1


def test_an_edge_above_one_is_refuted_with_a_rational_witness():
    graph = wl.Graph(2, [0.5, 0.5], [[0, g], [0, 0]])
    proof = wl.prove(graph, {g: (0, "11/10")})["sum_at_most_one"]
    assert (proof.status, proof.witness) == ("refuted", {"g": sympy.Rational(11, 10)})
    assert wl.prove(graph, {g: (-1, 1)})["monotone"].witness["g"] < 0


def test_weights_that_are_not_a_graph():
    def table(alone):
        return {"A & B": {"A": w, "B": 1 - w}, "A": {"A": alone}, "B": {"B": 1}}

    assert statuses(wl.prove(table(2 * w - w**2), {w: (0, 1)})) == ["proved"] * 3
    assert statuses(wl.prove(table(w**2), {w: (0, 1)})) == ["proved", "proved", "refuted"]


def test_a_narrow_dip_is_found_where_sampling_would_miss_it():
    dip = (w - sympy.Rational(1, 3)) ** 2 - sympy.Rational(1, 10**12)
    assert dip.subs(w, wl.prove({"A": {"A": dip}}, {w: (0, 1)})["non_negative"].witness["w"]) < 0


def test_what_has_no_certificate_is_undecided_and_not_proved():
    touches_zero = (w**2 - sympy.Rational(1, 2)) ** 2 + (v**2 - sympy.Rational(1, 3)) ** 2
    proof = wl.prove({"A": {"A": touches_zero}}, {w: (0, 1), v: (0, 1)})["non_negative"]
    assert proof.status == "undecided"
    assert not proof


def test_the_overlap_of_two_groups_within_their_union():
    interim = {"H1": 100, "H2": 110, "H3": n, "H1 & H2": s, "H1 & H3": 100, "H2 & H3": 110}
    design = zhao(counts={key: [value, 2 * value] for key, value in interim.items()})
    assert wl.prove(design, {s: (0, 100), n: (210 - s, float("inf"))})["positive_semidefinite"]
    witness = wl.prove(design, {s: (0, 100), n: (150, 300)})["positive_semidefinite"].witness
    with pytest.raises(wl.InfeasibleError, match="impossible"):
        design.subs(witness)


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ({}, "w has no range"),
        ({w: (1, 0)}, "low <= high"),
        ({w: (0, 1), v: (0, 1)}, "Unknown symbol"),
    ],
)
def test_bad_ranges(ranges, message):
    with pytest.raises(wl.InputError, match=message):
        wl.prove(wl.Graph.bonferroni(2, [w, 1 - w]), ranges)
