"""The error rate on one design: at its worst, and as one effect varies."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from wpgsd_lab.design.design import Design, for_simulation
from wpgsd_lab.design.normal_law import NormalLaw
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact import labels
from wpgsd_lab.exact.numbers import read_float
from wpgsd_lab.generators.design_strategies import OVERWHELMING
from wpgsd_lab.inference.procedure_calls import Reject
from wpgsd_lab.inference.results import Result, text_array
from wpgsd_lab.numeric.threads import one_thread
from wpgsd_lab.procedures.procedure import Procedure, as_procedure, require_domain
from wpgsd_lab.progress import track
from wpgsd_lab.verification.guarded_procedure import Budget, GuardedProcedure, ProcedureError
from wpgsd_lab.verification.importance_sampling import (
    FwerEstimate,
    Points,
    Sampler,
    Scenario,
    add_trials,
)
from wpgsd_lab.verification.scenarios import thorough_scenarios
from wpgsd_lab.verification.verify import require_search
from wpgsd_lab.warning_log import collecting

_MOST_SETS = 254  # of true nulls: all of them, for up to eight hypotheses
# The trials for each scenario when screening, when climbing, when scoring the worst scenario, and
# at each point of a curve. These and the counts below trade time against precision.
_SCREEN, _CLIMB, _SCORE, _CURVE = 2**9, 2**13, 2**18, 2**16
# The scenarios kept after screening, and then the scenarios from which to climb. Each count applies
# separately to scenarios with and without a moderate effect.
_FINALISTS = 24
_STARTS = 2  # with a middling effect, and as many without
_EFFECTS = (0.0, OVERWHELMING, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, -1.0, -3.0, -OVERWHELMING)
# The step lengths in drift. They become small because under a correlation of 1 the peak is sharp.
_STEPS = 0.25 / 2 ** np.arange(7)
_MOST_MOVES = 8  # at one step length


class _Simulation:
    """Estimates of a procedure's FWER on one design.

    Scenarios share their Sobol points, so the differences between them have little noise.
    """

    def __init__(self, procedure: Reject | str, design: Design, seed: int, effort: float) -> None:
        self.procedure: Procedure = as_procedure(procedure)
        require_domain(self.procedure.domain, self.procedure.name, design)
        require_search(seed, effort)
        self.random = np.random.default_rng(seed)
        self._sampler = Sampler(
            GuardedProcedure(self.procedure, Budget(math.inf), seed), for_simulation(design)
        )
        self.law, self._points = self._sampler.law, Points(self.random)
        self._seed, self._factor = seed, 2.0 ** round(math.log2(effort))

    def estimates(
        self, scenarios: Sequence[Scenario], trials: int, fresh: bool = False
    ) -> list[FwerEstimate]:
        """Estimate each scenario's FWER. With `fresh`, use points that the search has not seen."""
        points = Points(self.random) if fresh else self._points
        try:
            with collecting(), one_thread():
                estimates = [
                    FwerEstimate(mixture, 0) for mixture in self._sampler.mixtures(scenarios)
                ]
                add_trials(
                    self._sampler, points, estimates, max(int(trials * self._factor), _SCREEN)
                )
        except ProcedureError as error:
            raise InputError(f"{self.procedure.name} gave no usable answer. {error}") from error
        return estimates

    def best(self, scenarios: Sequence[Scenario], trials: int) -> FwerEstimate:
        """Return the highest estimate, or the first that is within 0.01% of the highest."""
        estimates = self.estimates(list(dict.fromkeys(scenarios)), trials)
        highest = max(estimate.fwer for estimate in estimates)
        return next(e for e in estimates if e.fwer >= highest * (1 - 1e-4))

    def attributes(self) -> dict[str, object]:
        design = self.law.design
        about = Result(design, len(design.analyses), {}).dataset().attrs
        return about | {"procedure": self.procedure.name, "seed": self._seed}


def _standard_error(estimate: FwerEstimate) -> float:
    """Return the larger of the standard errors for independent trials and from the replicates."""
    return max(estimate.deviation / math.sqrt(estimate.trials), estimate.error)


def _with_drift(scenario: Scenario, i: int, drift: float) -> Scenario:
    return scenario._replace(drift=(*scenario.drift[:i], float(drift), *scenario.drift[i + 1 :]))


def _is_middling(drift: float) -> bool:
    return 0 < abs(drift) < OVERWHELMING


def _nearby(law: NormalLaw, scenario: Scenario, step: float) -> Iterator[Scenario]:
    """Yield scenarios one step away in a moderate drift or the correlation, keeping a true null."""
    for move in (step, -step):
        for i, drift in enumerate(scenario.drift):
            moved = _with_drift(scenario, i, drift + move)
            if _is_middling(drift) and min(moved.drift) <= 0:
                yield moved
        if law.extremes[0] <= scenario.between + move / 2 <= law.extremes[-1] and step > 0.05:
            yield scenario._replace(between=scenario.between + move / 2)


def _climbed(simulation: _Simulation, scenario: Scenario) -> Scenario:
    """Return a local maximum of the FWER, found by a coordinate search from this scenario.

    Each hypothesis is tried at effects of every size, then the correlation across its range. Ever
    smaller steps then refine both.
    """
    law = simulation.law
    for i in range(len(scenario.drift)):
        changed = [_with_drift(scenario, i, drift) for drift in _EFFECTS]
        possible = [scenario, *(s for s in changed if min(s.drift) <= 0)]
        scenario = simulation.best(possible, _CLIMB).mixture.scenario
    across = np.linspace(law.extremes[0], law.extremes[-1], 9).tolist()
    possible = [scenario, *(scenario._replace(between=between) for between in across)]
    scenario = simulation.best(possible, _CLIMB).mixture.scenario
    for step in _STEPS.tolist():
        for _ in range(_MOST_MOVES):
            before, possible = scenario, [scenario, *_nearby(law, scenario, step)]
            if len(possible) > 1:
                scenario = simulation.best(possible, 2 * _CLIMB).mixture.scenario
            if scenario == before:
                break
    return scenario


def worst_fwer(
    procedure: Reject | str, design: Design, *, seed: int = 0, effort: float = 1.0
) -> xr.Dataset:
    """Find a procedure's highest family-wise error rate on one design.

    The search is over the sets of true nulls, the effects (from overwhelming harm to
    overwhelming benefit) and any correlation that the design leaves open. Its best scenario is
    then scored on fresh trials, so the choice does not bias the figure upwards.

    Parameters
    ----------
    procedure : callable or str
        A callable with the signature of `reject`, a `Procedure`, or a built-in method's name.
    design : Design
        A design in the procedure's domain.
    seed : int
        The same seed gives the same answer.
    effort : float
        Scales the numbers of trials, to the nearest power of 2.

    Returns
    -------
    xarray.Dataset
        `fwer`, its standard error `fwer_se`, and where it is reached: `drift` by hypothesis,
        which is E[Z] at its last analysis, and `between`, the correlation between blocks (NaN
        if none is open). A drift of 30 or -30 stands for an overwhelming effect.

    Raises
    ------
    InputError
        If the design is outside the domain, or the procedure gives no usable answer.

    See Also
    --------
    fwer_curve : The error rate as one effect varies.
    verify : The search over designs, which gives a verdict.

    Notes
    -----
    The statistics are taken to be normal, with means that grow as the root of information.
    One correlation holds between all blocks. A search can miss a narrow peak, so the true
    maximum may be higher; beyond eight hypotheses it samples the sets of true nulls. The
    standard error is that of independent trials, and the Sobol points used are mostly better.

    References
    ----------
    Glimm, Maurer and Bretz (2010), Statistics in Medicine 29, 219.

    Examples
    --------
    >>> def unadjusted(design, p):
    ...     return np.logical_or.accumulate(p <= design.alpha, axis=2)
    >>> counts = {"H1": [100], "H2": [100]}
    >>> design = wl.Design(wl.Graph.holm(2), alpha=0.025, method="bonferroni", counts=counts)
    >>> worst = wl.worst_fwer(unadjusted, design, seed=1)
    >>> round(worst.fwer.item(), 3), worst.drift.values
    (0.05, array([0., 0.]))
    """
    simulation = _Simulation(procedure, design, seed, effort)
    law = simulation.law

    def ranked(scenarios: Sequence[Scenario], trials: int) -> list[list[Scenario]]:
        """Return the scenarios without and with a moderate effect, each by falling FWER."""
        estimates = sorted(simulation.estimates(scenarios, trials), key=lambda e: -e.fwer)
        listed = [estimate.mixture.scenario for estimate in estimates]
        return [[s for s in listed if any(map(_is_middling, s.drift)) == kind] for kind in (0, 1)]

    scenarios = thorough_scenarios(law, simulation.random, _MOST_SETS)
    finalists = [s for kind in ranked(scenarios, _SCREEN) for s in kind[:_FINALISTS]]
    starts = [s for kind in ranked(finalists, _CLIMB) for s in kind[:_STARTS]]
    tops = [_climbed(simulation, start) for start in track(starts, "Climbing")]
    worst = simulation.best([*starts, *tops], 4 * _CLIMB).mixture.scenario
    (scored,) = simulation.estimates([worst], _SCORE, fresh=True)
    variables = {
        "fwer": scored.fwer,
        "fwer_se": _standard_error(scored),
        "drift": ("hypothesis", list(worst.drift)),
        "between": worst.between if law.open else math.nan,
    }
    coords = {"hypothesis": text_array(design.hypotheses)}
    return xr.Dataset(variables, coords, simulation.attributes())


def fwer_curve(
    procedure: Reject | str,
    design: Design,
    hypothesis: str,
    drift: Sequence[float] | None = None,
    *,
    others: Mapping[str, float] | None = None,
    between: float | None = None,
    seed: int = 0,
    effort: float = 1.0,
) -> xr.Dataset:
    """Compute the family-wise error rate as one hypothesis's effect varies.

    Parameters
    ----------
    procedure : callable or str
        A callable with the signature of `reject`, a `Procedure`, or a built-in method's name.
    design : Design
        A design in the procedure's domain.
    hypothesis : str
        The one whose effect varies. At a drift of 0 or below it is a true null itself.
    drift : sequence of float, optional
        Its values of E[Z] at its last analysis. By default, 0 to 6 in steps of 0.25.
    others : mapping, optional
        The drifts of other hypotheses, by name. Any left out is 0.
    between : float, optional
        The true correlation between blocks. By default, whichever of 0 and the two possible
        extremes is the worst at each drift.
    seed : int
        The same seed gives the same answer.
    effort : float
        Scales the number of trials, to the nearest power of 2.

    Returns
    -------
    xarray.Dataset
        `fwer`, `fwer_se` and `between` (NaN if no correlation is open), along `drift`.
        ``plot_sweep(curve.fwer)`` draws it.

    Raises
    ------
    InputError
        If a name or a number is wrong, the design is outside the domain, or the procedure
        gives no usable answer.

    See Also
    --------
    worst_fwer : The maximum over all effects, whose notes hold here too.

    Examples
    --------
    >>> curve = wl.fwer_curve("overall", wl.example_design(), "H1", [0, 12], seed=1)
    >>> curve.fwer.values.round(3)
    array([0.025, 0.025])
    """
    simulation = _Simulation(procedure, design, seed, effort)
    law, names = simulation.law, design.hypotheses
    varied, fixed = labels.position(hypothesis, names, "hypothesis"), [0.0] * len(names)
    if not isinstance(others, Mapping | None):
        raise InputError('Give others by name, like {"H2": 3.0}.')
    for name, value in (others or {}).items():
        i = labels.position(name, names, "others")
        if i == varied:
            raise InputError(f"{name} is the hypothesis that varies. Leave it out of others.")
        fixed[i] = read_float(value, f"The drift of {name}")
    listed = np.linspace(0, 6, 25) if drift is None else np.asarray(drift, object)
    if listed.ndim != 1 or not listed.size:
        raise InputError("drift must be a list of at least one number, like [0, 1, 2].")
    grid = [read_float(value, "A drift") for value in listed.tolist()]
    correlations = sorted({0.0, *law.extremes})
    if between is not None:
        correlations = [read_float(between, "between")]
        if not law.open:
            raise InputError("The design leaves no correlation open. Leave out between.")
        if not law.is_possible(correlations[0]):
            raise InputError(
                f"No trial of this design has the correlation {between} between blocks. Give one "
                f"from {law.extremes[0]} to {law.extremes[-1]}."
            )

    def worst_at(value: float) -> Scenario:
        options = [_with_drift(Scenario(tuple(fixed), r), varied, value) for r in correlations]
        return simulation.best(options, _CLIMB).mixture.scenario if options[1:] else options[0]

    scenarios = [worst_at(value) for value in track(grid, "Simulating effects")]
    scored = simulation.estimates(scenarios, _CURVE, fresh=True)
    variables = {
        "fwer": ("drift", [estimate.fwer for estimate in scored]),
        "fwer_se": ("drift", [_standard_error(estimate) for estimate in scored]),
        "between": ("drift", [s.between if law.open else math.nan for s in scenarios]),
    }
    return xr.Dataset(
        variables, {"drift": grid}, simulation.attributes() | {"hypothesis": names[varied]}
    )
