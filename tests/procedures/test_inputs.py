import functools

import numpy as np
import pytest
from scipy import stats

import wpgsd_lab as wl
from wpgsd_lab.design.normal_law import NormalLaw
from wpgsd_lab.generators.from_features import design_from

EXAMPLE = wl.example_design()
P = np.array([[[0.02, 0.015], [0.01, 0.012], [0.012, 0.005]]])
NAN, INF = np.nan, np.inf


def single(**keys):
    spending = wl.Spending("ldof")
    return wl.Design(wl.Graph.holm(1), alpha=0.025, method="bonferroni", spending=spending, **keys)


def received(design, p, **supplied):
    seen = {}

    def spy(design, p, z, *, stage_z, stage_p):
        seen.update(p=p, z=z, stage_z=stage_z, stage_p=stage_p)
        return p < 0

    wl.Procedure(spy)(design, p, **supplied)
    return seen


def stages(design, z):
    return received(design, stats.norm.sf([[z]]))["stage_z"][0, 0]


def test_stages_are_the_statistics_of_each_stages_own_patients():
    x = np.random.default_rng(1).normal(size=100)
    design = single(counts={"H1": [30, 60, 100]}, observed_counts={"H1": [20, 70, 100]})
    z = [x[:n].sum() / n**0.5 for n in (20, 70, 100)]
    own = [part.sum() / len(part) ** 0.5 for part in np.split(x, [20, 70])]
    seen = received(design, stats.norm.sf([[z]]))
    np.testing.assert_allclose(seen["z"][0, 0], z)
    np.testing.assert_allclose(seen["stage_z"][0, 0], own)
    np.testing.assert_allclose(seen["stage_p"][0, 0], stats.norm.sf(own))
    np.testing.assert_allclose(stages(design, z[:2]), own[:2])


def test_a_stage_runs_from_the_last_test_that_was_held():
    plain = single(counts={"H1": [9, 16, 25]})  # the last stage is (5 * 2 - 3 * 1) / 4
    skipping = plain.replace(tested_at={"H1": [1, 3]})
    np.testing.assert_allclose(stages(skipping, [1, NAN, 2]), [1, NAN, 1.75])
    np.testing.assert_allclose(stages(plain, [1, -INF, 2]), [1, -INF, 1.75])
    void = single(counts={"H1": [4, 8, 25]}, observed_counts={"H1": [9, 9, 25]})
    for middle in (NAN, 1):
        np.testing.assert_allclose(stages(void, [1, middle, 2]), [1, -INF, 1.75])
    stopped = plain.replace(stopped_after={"H1": 1})
    np.testing.assert_allclose(stages(stopped, [1, NAN, NAN]), [1, -INF, -INF])
    overwhelming = stages(plain, [INF] * 3)
    assert (np.isfinite(overwhelming) & (overwhelming > 10)).all()


@pytest.mark.parametrize(
    "features",
    [
        {"allocation": "by stratum", "effects": "rates", "information": "observed counts"},
        {"allocation": "by stratum", "spacing": "by hypothesis", "correlation": "nested"},
        {"information": "matrix", "skipped analysis": "middle", "spacing": "overlap grows"},
        {"information": "unplanned analysis"},
    ],
)
def test_stages_are_independent_and_standard_under_the_designs_law(features):
    design = design_from({"hypotheses": 2, "analyses": 3, "spending": "ldof", **features}, 0)
    law = NormalLaw.of(design)
    # The stages are linear in Z, so the columns of a factor of Z's covariance give theirs.
    p = stats.norm.sf(law.arranged(np.linalg.cholesky(law.covariance)))
    for row, tested in zip(
        received(design, p)["stage_z"].swapaxes(0, 1), design.tested, strict=True
    ):
        factor = row[:, tested]
        np.testing.assert_allclose(factor.T @ factor, np.eye(tested.sum()), atol=1e-9)


@pytest.mark.parametrize("matrix", [np.eye(3), 0.5 + np.eye(3) / 2])
def test_a_matrix_without_independent_increments_has_z_but_no_stages(matrix):
    design, p = single(correlation=matrix, spending_time=[0.3, 0.6, 1]), [[[0.1, 0.1, 0.01]]]
    assert wl.Procedure(lambda design, *, z: z > 2)(design, p).sum() == 1
    with pytest.raises(wl.InputError, match=r"independent increments.*H1"):
        received(design, p)


def test_a_function_of_p_alone_gets_nothing_else():
    def with_defaults(design, p, z=None, *, stage_z=None, **options):
        assert (z, stage_z, options) == (None, None, {})
        return p < 0.011

    def inner(design, p, z):
        return p < z

    @functools.wraps(inner)
    def decorated(*args):
        return inner(*args, 0.011)

    for function in (with_defaults, decorated, functools.partial(inner, z=0.011)):
        np.testing.assert_array_equal(wl.Procedure(function)(EXAMPLE, P, stage_p=P), P < 0.011)


def test_the_second_parameter_gets_p_whatever_its_name():
    def misnamed(design, z):
        return z < 0.011

    with pytest.warns(wl.AssumptionWarning, match=r"write \(design, \*, z\)"):
        np.testing.assert_array_equal(wl.Procedure(misnamed)(EXAMPLE, P), P < 0.011)
    with pytest.warns(wl.AssumptionWarning, match="receives the p-values"):
        wl.verify(misnamed, ["no_later_data"], design=EXAMPLE)
    with pytest.warns(wl.AssumptionWarning, match="receives the p-values"):
        wl.power(EXAMPLE, drift=[1, 1, 1], procedure=misnamed, trials=1000)
    with pytest.raises(wl.InputError, match="receives the p-values"):
        wl.Procedure(lambda design, z, stage_z: z > 2)(EXAMPLE, P)


def test_an_unknown_or_misshapen_input_is_refused():
    with pytest.raises(wl.InputError, match=r"'stagez'.*z, stage_z, stage_p"):
        wl.Procedure(lambda design, p, stagez: p < 0)(EXAMPLE, P)
    for supplied in ({"stagez": P}, {"stage_p": P[0]}, {"stage_p": P + 1}, {"z": P * NAN}):
        with pytest.raises(wl.InputError, match=next(iter(supplied))):
            received(EXAMPLE, P, **supplied)


def test_supplied_stages_reach_the_function_through_every_wrapper():
    np.testing.assert_allclose(received(EXAMPLE, P, stage_p=P)["stage_z"], stats.norm.isf(P))
    by_p = wl.from_local_test(lambda intersection, p: p[:, :, -1].min(axis=1) * p.shape[1])
    by_stage = wl.from_local_test(
        lambda intersection, *, stage_p: stage_p[:, :, -1].min(axis=1) * stage_p.shape[1]
    )
    p = np.random.default_rng(0).random((200, 3, 2)) / 20
    design = EXAMPLE.replace(look_back={"H1": False})
    answer = wl.Procedure(by_stage)(design, np.full_like(p, 0.5), stage_p=p)
    np.testing.assert_array_equal(answer, by_p(design, p))


def test_power_and_verification_supply_the_inputs():
    def second_stage(design, *, stage_z):
        return (stage_z > stats.norm.isf(0.025)) & [False, True]

    design = single(counts={"H1": [64, 100]})
    power = wl.power(design, drift=[3], procedure=second_stage, against=second_stage, seed=1)
    assert power.power.values.ravel()[-1] == pytest.approx(stats.norm.cdf(1.8 - 1.96), abs=0.005)
    assert wl.verify(second_stage, ["fwer", "no_later_data"], design=design).passed


def test_only_a_procedure_for_one_analysis_may_leave_that_axis_out():
    def flat(design, p):
        return p[:, :, 0] <= design.alpha / p.shape[1]

    assert wl.Procedure(flat)(single(), [[[0.01]], [[0.5]]]).tolist() == [[[True]], [[False]]]
    outcome = wl.verify(flat, ["fwer"])["fwer"]
    assert outcome.status == "error"
    assert "Domain(analyses=1)" in outcome.counterexample.observed
