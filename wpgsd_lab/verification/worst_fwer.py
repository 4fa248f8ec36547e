"""The error rate on one design: at its worst, and as one effect varies."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from wpgsd_lab.design.between import Between, read_between
from wpgsd_lab.design.design import Design, for_simulation
from wpgsd_lab.errors import AssumptionWarning, InputError
from wpgsd_lab.exact import labels
from wpgsd_lab.exact.numbers import read_float
from wpgsd_lab.inference.adaptation import Rule
from wpgsd_lab.inference.procedure_calls import Reject
from wpgsd_lab.inference.results import Result, text_array
from wpgsd_lab.numeric.threads import one_thread
from wpgsd_lab.procedures.procedure import Procedure, as_procedure, require_domain
from wpgsd_lab.progress import track
from wpgsd_lab.verification.adapting import Adapting, read_adapting, require_unadapted
from wpgsd_lab.verification.climb import Climb, starts_among
from wpgsd_lab.verification.completions import Completion, Filling, by_pair, read_whole, root_of
from wpgsd_lab.verification.guarded_procedure import Budget, GuardedProcedure, ProcedureError
from wpgsd_lab.verification.importance_sampling import FwerEstimate, Points, Sampler, add_trials
from wpgsd_lab.verification.scenarios import Scenario, thorough_scenarios
from wpgsd_lab.verification.verify import require_search
from wpgsd_lab.warning_log import caution, collecting, warns_once

_MOST_SETS = 254  # of true nulls: all of them, for up to eight hypotheses
# The trials for each scenario when screening, when climbing, when scoring the worst scenario, and
# at each point of a curve. These and the counts below trade time against precision.
_SCREEN, _CLIMB, _SCORE, _CURVE = 2**9, 2**14, 2**18, 2**16
# The scenarios kept after screening, and then the scenarios from which to climb. Each count applies
# separately to scenarios with and without a moderate effect.
_FINALISTS = 24
_STARTS = 3
_PAIRS = ("hypothesis", "analysis", "other_hypothesis", "other_analysis")


class _Simulation:
    """Estimates of a procedure's FWER on one design.

    Scenarios share their Sobol points, so the differences between them have little noise.
    """

    def __init__(
        self,
        procedure: Reject | str,
        design: Design,
        seed: int,
        effort: float,
        adapting: Adapting | None,
    ) -> None:
        self.procedure: Procedure = as_procedure(procedure)
        require_domain(self.procedure.domain, self.procedure.name, design)
        require_search(seed, effort)
        if adapting and (reason := adapting.excludes(design)):
            raise InputError(reason)
        self._adapting = adapting
        self.random = np.random.default_rng(seed)
        guarded = GuardedProcedure(self.procedure, Budget(math.inf), seed, adapting)
        self._sampler = Sampler(guarded, for_simulation(design), fine=True)
        self.law, self._points = self._sampler.law, Points(self.random)
        self.unknowns = self._sampler.unknowns
        self._seed, self._factor = seed, 2.0 ** round(math.log2(effort))

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Run a block that calls the procedure."""
        try:
            with collecting(), one_thread():
                yield
        except ProcedureError as error:
            raise InputError(f"{self.procedure.name} gave no usable answer. {error}") from error

    def _scaled(self, trials: int) -> int:
        return max(int(trials * self._factor), _SCREEN)

    def estimates(
        self, scenarios: Sequence[Scenario], trials: int, fresh: bool = False
    ) -> list[FwerEstimate]:
        """Estimate each scenario's FWER. With `fresh`, use points that the search has not seen."""
        points = Points(self.random) if fresh else self._points
        estimates = [FwerEstimate(mixture, 0) for mixture in self._sampler.mixtures(scenarios)]
        add_trials(self._sampler, points, estimates, self._scaled(trials))
        return estimates

    def climb(self, trials: int, fixed_correlation: bool = False) -> Climb:
        return Climb(
            self._sampler,
            self._points,
            self.random,
            self._scaled(trials),
            fixed_correlation=fixed_correlation,
        )

    def stated(self, between: Between | None, correlation: Any) -> Filling | None:
        """Return the correlation that the user fixed, or None if it is to be searched."""
        if between is None and correlation is None:
            return None
        name = "correlation" if between is None else "between"
        if not self.law.open:
            raise InputError(f"The design leaves no correlation open. Leave out {name}.")
        if between is None:
            return read_whole(self.law, correlation)
        if correlation is not None:
            raise InputError("correlation gives the whole matrix. Leave between out.")
        value = read_between(self.law, between)
        if isinstance(value, float):
            return value
        matrix = self.law.completed(value)
        return Completion(matrix, by_pair(self.law, matrix))

    def number(self, scenario: Scenario) -> float:
        """Return the one correlation of all open pairs, or NaN if there is no such number."""
        between = scenario.between
        return math.nan if isinstance(between, Completion) or not self.law.open else between

    def whole(self, scenario: Scenario) -> xr.DataArray:
        """Return the correlation of all the statistics, with NaN where there is no test."""
        law, names = self.law, text_array(self.law.design.hypotheses)
        table = np.full(law.seen.shape * 2, math.nan)
        rows = law.owner[:, None], law.analysis[:, None]
        table[(*rows, law.owner, law.analysis)] = root_of(law, scenario.between)[0]
        analyses = np.arange(law.seen.shape[1]) + 1
        return xr.DataArray(table, list(zip(_PAIRS, [names, analyses] * 2, strict=True)))

    def doubt(self, estimates: Sequence[FwerEstimate]) -> None:
        """Warn if an excess over alpha rests on drifts that contradict a singular correlation."""
        for estimate in estimates:
            if estimate.fwer - 3 * _standard_error(estimate) > self.law.design.alpha and (
                sentence := self.unknowns.drifts.contradiction(estimate.mixture.scenario.drift)
            ):
                caution(AssumptionWarning(sentence))
                return

    def attributes(self, worst: Scenario | None = None) -> dict[str, object]:
        """Return a result's attributes. They tell of any adaptation, in `worst` if it is given."""
        design = self.law.design
        about = Result(design, len(design.analyses), {}).dataset().attrs
        if adapting := self._adapting:
            adapting = adapting._replace(rule=self._sampler.rule(worst)) if worst else adapting
            about["adaptation"] = adapting.in_words()
        return about | {"procedure": self.procedure.name, "seed": self._seed}


def _standard_error(estimate: FwerEstimate) -> float:
    """Return the larger of the standard errors for independent trials and from the replicates."""
    return max(estimate.deviation / math.sqrt(estimate.trials), estimate.error)


@warns_once
def worst_fwer(
    procedure: Reject | str,
    design: Design,
    *,
    between: Between | None = None,
    seed: int = 0,
    effort: float = 1.0,
    adapt: Rule | str | None = None,
    after: int = 1,
    growth: tuple[float, float] | None = None,
) -> xr.Dataset:
    """Find a procedure's highest family-wise error rate on one design.

    The search is over the sets of true nulls, an effect for each hypothesis (from overwhelming
    harm to overwhelming benefit) and the matrix of correlations that the design leaves open. If
    the design describes its trial, only effects that can occur together are tried. The best
    scenario is then scored on fresh trials, so the choice does not bias the figure upwards.

    Parameters
    ----------
    procedure : callable or str
        A callable with the signature of `reject`, a `Procedure`, or a built-in method's name.
    design : Design
        A design in the procedure's domain.
    between : float or matrix, optional
        Fixes the true correlation between blocks, as for `power`: one number, or a matrix over
        the hypotheses. By default it is searched.
    seed : int
        The same seed gives the same answer.
    effort : float
        Scales the numbers of trials, to the nearest power of 2.
    adapt, after, growth : optional
        A rule that adapts each trial, or "any" for the worst that the verifier finds, as for
        `verify`. A drift is then E[Z] at the last analysis as it was planned.

    Returns
    -------
    xarray.Dataset
        `fwer`, its standard error `fwer_se`, and where it is reached. `drift` is E[Z] at each
        hypothesis's last analysis, where 30 or -30 stands for an overwhelming effect. If the design
        leaves any correlation open, `correlation` is that of all the statistics, as `fwer_curve`
        and `power` take it. `between` is the correlation between blocks if one number serves for
        every pair, and otherwise NaN. The attribute `adaptation` says how trials were adapted.

    Raises
    ------
    InputError
        If the design is outside the domain, `between` is impossible, or the procedure gives no
        usable answer.

    Warns
    -----
    AssumptionWarning
        If the FWER exceeds alpha at drifts that contradict a singular correlation of bare counts.

    See Also
    --------
    fwer_curve : The error rate as one effect varies.
    verify : The search over designs, which gives a verdict.

    Notes
    -----
    The statistics are taken to be normal, with means that grow as the root of information.
    Each analysis adds independent data, whose correlation between blocks is the same at every
    analysis as far as the blocks' own correlations allow. A search can miss a narrow peak, so the
    true maximum may be higher; beyond eight hypotheses it samples the sets of true nulls. The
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
    require_unadapted(design, "worst_fwer")
    simulation = _Simulation(procedure, design, seed, effort, read_adapting(adapt, after, growth))
    stated = simulation.stated(between, None)

    def ranked(scenarios: Sequence[Scenario], trials: int) -> list[Scenario]:
        estimates = sorted(simulation.estimates(scenarios, trials), key=lambda e: -e.fwer)
        return [estimate.mixture.scenario for estimate in estimates]

    scenarios = thorough_scenarios(simulation.unknowns, simulation.random, _MOST_SETS)
    if stated is not None:
        scenarios = list(dict.fromkeys(s._replace(between=stated) for s in scenarios))
    with simulation.running():
        screened = ranked(scenarios, _SCREEN)
        kinds = [[s for s in screened if s.middling == kind] for kind in (False, True)]
        finalists = [s for kind in kinds for s in kind[:_FINALISTS]]
        starts = starts_among(ranked(finalists, _CLIMB // 2), _STARTS)
        climb = simulation.climb(_CLIMB, stated is not None)
        tops = [climb.top(start) for start in track(starts, "Climbing")]
        # Of scenarios that are equally high, one with a single correlation is plainer.
        tops.sort(key=lambda s: isinstance(s.between, Completion))
        worst = simulation.climb(4 * _CLIMB).best(tops[0], tops[1:])
        (scored,) = simulation.estimates([worst], _SCORE, fresh=True)
    simulation.doubt([scored])
    variables = {
        "fwer": scored.fwer,
        "fwer_se": _standard_error(scored),
        "drift": ("hypothesis", list(worst.drift)),
        "between": simulation.number(worst),
    }
    if simulation.law.open:
        variables["correlation"] = simulation.whole(worst)
    coords = {"hypothesis": text_array(design.hypotheses)}
    return xr.Dataset(variables, coords, simulation.attributes(worst))


@warns_once
def fwer_curve(
    procedure: Reject | str,
    design: Design,
    hypothesis: str,
    drift: Sequence[float] | None = None,
    *,
    others: Mapping[str, float] | None = None,
    between: Between | None = None,
    correlation: Any = None,
    seed: int = 0,
    effort: float = 1.0,
    adapt: Rule | str | None = None,
    after: int = 1,
    growth: tuple[float, float] | None = None,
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
    between : float or matrix, optional
        The true correlation between blocks, as for `power`: one number, or a matrix over the
        hypotheses. By default, the worst that a search finds at each drift.
    correlation : matrix, optional
        In place of `between`, the correlation of all the statistics, as `worst_fwer` or a
        counterexample gives it.
    seed : int
        The same seed gives the same answer.
    effort : float
        Scales the number of trials, to the nearest power of 2.
    adapt, after, growth : optional
        A rule that adapts each trial, or "any" for the worst that the verifier finds, as for
        `verify`. A drift is then E[Z] at the last analysis as it was planned.

    Returns
    -------
    xarray.Dataset
        `fwer`, `fwer_se` and `between`, along `drift`. `between` is NaN if no correlation is open,
        or if a matrix was used, which is then in `correlation`. If the design's trial ties the
        effects together, `possible` says at which points they can occur. `plot_fwer` draws it.

    Raises
    ------
    InputError
        If a name or a number is wrong, the design is outside the domain, or the procedure
        gives no usable answer.

    Warns
    -----
    AssumptionWarning
        If some of the drifts cannot occur together. The curve is still computed as it was asked.

    See Also
    --------
    worst_fwer : The maximum over all effects, whose notes hold here too.

    Examples
    --------
    >>> curve = wl.fwer_curve("overall", wl.example_design(), "H1", [0, 12], seed=1)
    >>> curve.fwer.values.round(3)
    array([0.025, 0.025])
    """
    require_unadapted(design, "fwer_curve")
    simulation = _Simulation(procedure, design, seed, effort, read_adapting(adapt, after, growth))
    names, drifts = design.hypotheses, simulation.unknowns.drifts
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
    stated = simulation.stated(between, correlation)
    points = [(*fixed[:varied], value, *fixed[varied + 1 :]) for value in grid]
    scenarios: list[Scenario] = []
    with simulation.running():
        for point in track(points, "Simulating effects"):
            # A search starts from the correlation that was worst at the drift before.
            scenario = Scenario(point, scenarios[-1].between if scenarios else stated or 0.0)
            if stated is None:
                scenario = simulation.climb(_CLIMB // 2).worst_correlation(scenario)
            scenarios.append(simulation.climb(_CLIMB // 2).worst_tactic(scenario))
        scored = simulation.estimates(scenarios, _CURVE, fresh=True)
    simulation.doubt(scored)
    variables: dict[str, Any] = {
        "fwer": ("drift", [estimate.fwer for estimate in scored]),
        "fwer_se": ("drift", [_standard_error(estimate) for estimate in scored]),
        "between": ("drift", [simulation.number(scenario) for scenario in scenarios]),
    }
    if any(isinstance(scenario.between, Completion) for scenario in scenarios):
        variables["correlation"] = xr.concat(map(simulation.whole, scenarios), "drift")
    if drifts.restricted:
        possible = [drifts.holds(point) for point in points]
        variables["possible"] = ("drift", possible)
        if not all(possible):
            caution(
                AssumptionWarning(
                    f"At {possible.count(False)} of the {len(grid)} points, the drifts cannot "
                    "occur together in this trial, so an FWER above alpha there is no fault. The "
                    "variable possible marks the others, and worst_fwer tries only such drifts."
                )
            )
    return xr.Dataset(
        variables, {"drift": grid}, simulation.attributes() | {"hypothesis": names[varied]}
    )
