"""Every procedure and building block is right for an adapted design, or says why it refuses."""

import numpy as np
import pytest
from scipy import special

import wpgsd_lab as wl
from tests.procedures.test_combination import arms

INTERIM = {"H1": [0.07], "H2": [0.4]}
RESULTS = {"H1": [0.07, 0.004], "H2": [0.4, None]}
P = np.array([[[0.07, 0.004], [0.4, 1.0]]])
Z = -special.ndtri(P[0])
# Stage two has three times the data of stage one.
STAGE_Z = [[Z[0, 0], (2 * Z[0, 1] - Z[0, 0]) / 3**0.5], [Z[1, 0], -np.inf]]


def adapted(plan=None, **changes):
    return wl.adapt(plan or arms(2), INTERIM, drop="H2", counts={"H1": [100, 400]}, **changes)


@pytest.mark.parametrize("method", ["overall", "bonferroni"])
@pytest.mark.parametrize(
    "procedure",
    [
        wl.builtin("separate"),
        wl.from_spending(lambda t, alpha: alpha * t),
        wl.from_weights(lambda design, members: [1 / len(members)] * len(members)),
        wl.from_bounds(lambda intersection: np.full(intersection.tested.shape, 0.005)),
        wl.from_local_test(lambda intersection, p: 4 * p[..., -1].min(axis=1)),
        wl.truncated_holm([1, 1]),
        wl.group_sequential_hochberg(),
        wl.delayed_recycling(),
    ],
    ids=lambda procedure: procedure.name,
)
def test_a_procedure_of_the_plan_refuses(procedure, method):
    design = adapted(arms(2, method=method))
    for call, given in (
        (procedure, [P]),
        (procedure.analyze, [RESULTS]),
        (procedure.boundaries, []),
    ):
        if call:
            with pytest.raises(wl.InputError, match="adapted"):
                call(design, *given)


@pytest.mark.parametrize(
    "procedure",
    [wl.simes, wl.hochberg, wl.common_constant, wl.shaffer(), wl.truncated_hochberg([1, 1])],
)
def test_a_procedure_for_one_analysis_refuses(procedure):
    with pytest.raises(wl.InputError, match="it has 2 analyses"):
        procedure(adapted(), P)


@pytest.mark.parametrize(
    "call",
    [
        lambda design: wl.repeated_p(design, P),
        lambda design: wl.sequential_p(design, P, intersection="H1 & H2"),
        lambda design: wl.alpha_spent(design, "H1", 0.025),
    ],
)
def test_a_building_block_refuses(call):
    with pytest.raises(wl.InputError, match="adapted after analysis 1"):
        call(adapted())


@pytest.mark.parametrize(
    "procedure", [wl.builtin(), wl.builtin("overall"), wl.conditional_error_test()]
)
def test_the_method_of_the_design_keeps_the_conditional_error(procedure):
    design = adapted(graph=wl.Graph(["H1"], [1], [[0]]))
    bound = wl.boundaries(design).p_bound.sel(hypothesis="H1", analysis=2).min().item()
    p = [[[0.07, bound * factor], [0.4, 1]] for factor in (0.999, 1.001)]
    assert procedure(design, p)[:, 0, 1].tolist() == [True, False]


def test_a_domain_holds_the_plan_too():
    unequal = arms(2, graph=wl.Graph(["H1", "H2"], [0.75, 0.25], [[0, 1], [1, 0]]))
    design = wl.adapt(unequal, INTERIM, graph=wl.Graph.holm(2))
    assert "before its adaptation" in wl.Domain(equal_weights=True).excludes(design)
    assert wl.Domain(equal_information=True).excludes(adapted()) is None


@pytest.mark.parametrize("interim_test", [True, False])
@pytest.mark.parametrize("by_rule", [True, False])
@pytest.mark.parametrize("local", [True, False])
def test_a_users_test_sees_the_plan_the_stages_and_the_adaptation(local, by_rule, interim_test):
    plan = arms(2) if interim_test else arms(2, tested_at={"H1": [2], "H2": [2]})
    p, calls = np.where(plan.tested, P, np.nan), []

    def record(first, *, stage_z, adaptation):
        if stage_z.shape[1:] == (2, 2):
            calls.append((first.information, stage_z, adaptation))
        return np.ones(1) if local else np.zeros(stage_z.shape, bool)

    procedure = wl.from_local_test(record) if local else wl.Procedure(record)
    if by_rule:
        procedure(plan, p, adaptation=wl.Adaptation([True, False], 3, p=P[..., :1]))
    else:
        procedure(adapted(plan), p)
    ((information, stage_z, made),) = calls
    assert information.tolist() == [[100, 200]] * 2
    np.testing.assert_allclose(stage_z[0], STAGE_Z)
    assert (made.keep.tolist(), made.growth.tolist(), made.after) == ([[True, False]], [3], 1)
    assert (made.p == P[..., :1]).all()


def test_a_plain_function_sees_the_adaptation_in_a_simulation():
    def grew(design, p, *, adaptation):
        return np.full(p.shape, adaptation is not None and (adaptation.growth == 3).all())

    assert wl.power(adapted(), drift=0, procedure=grew, trials=100).power[0, -1] == 1


def test_a_local_test_analyses_an_adapted_design_by_its_planned_weights():
    def inverse_normal(intersection, *, stage_z):
        weights = np.diff(intersection.information, prepend=0) / intersection.information[:, -1:]
        z = (stage_z * weights[:, : stage_z.shape[2]] ** 0.5).sum(axis=2).max(axis=1)
        return special.ndtr(-z) * len(weights) if stage_z.shape[2] == 2 else np.ones(len(z))

    result = wl.from_local_test(inverse_normal).analyze(adapted(), RESULTS)
    assert result.adjusted_p[0, 1] == pytest.approx(2 * special.ndtr(-sum(STAGE_Z[0]) / 2**0.5))


def test_a_local_test_does_not_see_a_later_adaptation():
    seen = []

    def record(intersection, p, *, adaptation):
        seen.append(adaptation and adaptation.after)
        return np.ones(len(p))

    p = np.full((1, 1, 3), 0.1)
    made = wl.Adaptation(growth=2, p=p[..., :2])
    wl.from_local_test(record)(arms(1, (1, 2, 3)), p, adaptation=made)
    assert seen == [None, 2, 2]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"graph": wl.Graph.bonferroni(2)}, "a new graph"),
        ({"counts": {"H1": [100, 400], "H1 & H2": [50, 100]}}, "one factor"),
    ],
)
def test_a_change_that_no_rule_makes_is_refused_or_seen_whole(changes, cause):
    design, seen = wl.adapt(arms(2), INTERIM, **changes), []

    def record(design, *, stage_z):
        seen.append(design)
        return stage_z > 9

    with pytest.raises(wl.InputError, match=f"was adapted .*{cause}"):
        wl.Procedure(lambda design, p, *, adaptation: p < 0)(design, P)
    wl.Procedure(record)(design, P)
    assert seen == [design]


def test_pooled_p_values_are_refused_after_a_new_allocation():
    trial = {
        "comparisons": {"H1": {"treatment": "A", "control": "C"}},
        "events": {"A": [50, 100], "C": [50, 100]},
    }
    design = wl.adapt(
        arms(1, counts=None, trial=trial),
        {"H1": [0.1]},
        events={"A": [50, 200]},
        allocation={"A": 3, "C": 1},
    )
    test, p, stage_p = wl.combination_test(), [[[0.1, 0.5]]], [[[0.1, 0.01]]]
    with pytest.raises(wl.InputError, match="allocation of H1 changed"):
        test(design, p)
    assert test(design, p, stage_p=stage_p)[0, 0, 1]
    result = test.analyze(design, {"H1": {"stage_p": [0.1, 0.01]}})
    assert result.combined_z[0, 1] == pytest.approx(-special.ndtri([0.1, 0.01]).sum() / 2**0.5)
