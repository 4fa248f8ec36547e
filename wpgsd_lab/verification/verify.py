"""The entry points of verification: from Python, from a saved counterexample and from pytest."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

from hypothesis.strategies import SearchStrategy

from wpgsd_lab.design.design import Design
from wpgsd_lab.errors import InputError, unknown
from wpgsd_lab.inference.adaptation import Rule
from wpgsd_lab.inference.procedure_calls import Reject
from wpgsd_lab.numeric.threads import one_thread
from wpgsd_lab.procedures.domain import Domain
from wpgsd_lab.procedures.procedure import Procedure, as_procedure
from wpgsd_lab.verification.adapting import read_adapting, require_unadapted
from wpgsd_lab.verification.checks import CHECKS, DEFAULT_CHECKS, REMARKS
from wpgsd_lab.verification.findings import Counterexample, Report
from wpgsd_lab.verification.given_designs import read_designs
from wpgsd_lab.verification.run import Run
from wpgsd_lab.warning_log import collecting

# The default time limit. It is multiplied by the effort if that is above 1.
_SECONDS = 60.0


def _names(checks: Sequence[str] | None, against: object) -> list[str]:
    """Return the names of the checks to run, after validating them and expanding "all"."""
    if checks is None:
        return list(DEFAULT_CHECKS) if against is None else [*DEFAULT_CHECKS, "dominates"]
    names = [checks] if isinstance(checks, str) else list(checks)
    for name in names:
        if name not in (*CHECKS, "all"):
            raise unknown("check", name, (*CHECKS, "all"))
    if not names:
        raise InputError(f"Name at least one check, from: {', '.join(CHECKS)}.")
    return list(CHECKS if "all" in names else dict.fromkeys(names))


def require_search(seed: object, effort: object) -> None:
    """Raise an InputError unless the seed and the effort of a search are valid."""
    if not (isinstance(seed, Integral) and int(seed) >= 0):
        raise InputError(f"seed is {seed!r}. Give a whole number from 0.")
    if not (isinstance(effort, Real) and 0 < float(effort) < 1e6):
        raise InputError(f"effort is {effort!r}. Give a number above 0; the default is 1.")


def verify(
    procedure: Reject | str,
    checks: Sequence[str] | None = None,
    *,
    seed: int = 0,
    effort: float = 1.0,
    design: Design | Sequence[Design] | SearchStrategy[Design] | None = None,
    domain: Domain | None = None,
    against: Reject | str | None = None,
    time_limit: float | None = None,
    adapt: Rule | str | None = None,
    after: int = 1,
    growth: tuple[float, float] | None = None,
) -> Report:
    """Search for counterexamples to what a procedure should satisfy.

    The designs tried have, between them, every pair of the features in which real designs
    differ, as far as the procedure's domain allows.

    Parameters
    ----------
    procedure : callable or str
        A callable with the signature of `reject`, a `Procedure`, or a built-in method's name.
    checks : sequence of str or str, optional
        Names from docs/verification.md, or "all". Each can then fail the procedure. By default
        the checks of validity decide, and some other properties are only remarked on.
    seed : int
        The same seed repeats the same search, unless the time limit cuts it.
    effort : float
        Scales the number of designs tried, and above 1 also the trials simulated on each.
    design : Design, list of Design or Hypothesis strategy, optional
        Check on these designs, instead of on generated ones. A strategy is drawn from 40 times for
        each unit of effort, within the domain, and Hypothesis shrinks a design that fails.
    domain : Domain, optional
        In place of the procedure's own.
    against : callable or str, optional
        The procedure that the check "dominates" compares with.
    time_limit : float, optional
        Seconds for the whole run: by default 60, times any effort above 1. A slow procedure gets
        a smaller search, and the report says so. ``math.inf`` sets no limit.
    adapt : callable or "any", optional
        A rule that adapts each trial, as for `power`. With "any" the verifier is the adversary: it
        chooses from the interim data who goes on, and with how much data. Only "fwer" is then run,
        and generated designs have counts and a later analysis.
    after : int
        The analysis after which trials are adapted.
    growth : (float, float), optional
        With "any", the least and the greatest factor on the planned later data. By default, and at
        most, 0.001 to 10,000.

    Returns
    -------
    Report
        Print it, or ask for `passed`, `counterexamples`, `remarks` and `coverage`.

    Raises
    ------
    InputError
        If an option is wrong, a listed design is outside the domain, or a strategy draws no
        design within it. Also if a design is itself from `adapt`, or the rule raises. A procedure
        that raises gets the outcome "error" instead.

    See Also
    --------
    replay : Tries a counterexample again, on a repaired procedure.
    worst_fwer : The highest error rate on one design, as a number.
    parametrize_with_checks : The same checks, as pytest tests.

    Notes
    -----
    A pass is evidence and not proof. A sound procedure fails "fwer" in under one run in a
    million. A call of the procedure is never interrupted, so one very slow call can pass the
    time limit.

    Examples
    --------
    >>> def unadjusted(design, p):
    ...     return np.logical_or.accumulate(p <= design.alpha, axis=2)
    >>> wl.verify(unadjusted, checks=["fwer"], seed=1).passed
    False
    """
    tested, names = as_procedure(procedure), _names(checks, against)
    require_search(seed, effort)
    adapting = read_adapting(adapt, after, growth)
    limit = _SECONDS * max(effort, 1.0) if time_limit is None else time_limit
    if isinstance(limit, bool) or not (isinstance(limit, Real) and limit > 0):
        raise InputError(f"time_limit is {limit!r}. Give seconds above 0, or inf for no limit.")
    if not isinstance(domain, Domain | None):
        raise InputError("domain must be a Domain, like wl.Domain(hypotheses=2).")
    tested = replace(tested, domain=domain) if domain else tested
    other = None if against is None else as_procedure(against)
    with collecting(), one_thread():  # cautions about generated designs are no news to the user
        given = read_designs(design, [tested, other] if other else [tested], adapting)
        run = Run(tested, other, int(seed), float(effort), float(limit), adapting)
        remarks = REMARKS if checks is None else ()
        return run.verify(names, remarks, given)


def replay(
    procedure: Reject | str,
    counterexample: Counterexample,
    *,
    seed: int = 0,
    against: Reject | str | None = None,
    adapt: Rule | str | None = None,
    after: int | None = None,
    growth: tuple[float, float] | None = None,
) -> Report:
    """Run a counterexample's check on it alone, to see whether a repair holds there.

    Parameters
    ----------
    procedure : callable or str
        As for `verify`.
    counterexample : Counterexample
        From a report, or from `load_counterexample`.
    seed : int
        For an error rate, which is simulated afresh.
    against : callable or str, optional
        As for `verify`.
    adapt, after, growth : optional
        As for `verify`. By default the trial is adapted as the counterexample's was. A file does
        not hold a user's rule, so give that again. With "any" the adversary probes this procedure
        anew, which is a harder test than the rule that broke the old one.

    Returns
    -------
    Report
        With one outcome. It is "skipped" if the design is now outside the procedure's domain.

    See Also
    --------
    verify : Search again once the repair holds here.

    Examples
    --------
    >>> def unadjusted(design, p):
    ...     return np.logical_or.accumulate(p <= design.alpha, axis=2)
    >>> (found,) = wl.verify(unadjusted, ["fwer"]).counterexamples
    >>> wl.replay("bonferroni", found).passed
    True
    """
    if not isinstance(counterexample, Counterexample):
        raise InputError("replay takes a Counterexample: see load_counterexample.")
    _names([counterexample.check], None)
    require_search(seed, 1.0)
    require_unadapted(counterexample.design, "replay")
    adapt = counterexample.rule if adapt is None else adapt
    if adapt is None and counterexample.after:
        raise InputError(
            f"This counterexample is of an adapted trial: {counterexample.adaptation}. It does not "
            "hold the rule, so give that again as adapt."
        )
    adapting = read_adapting(adapt, counterexample.after or 1 if after is None else after, growth)
    other = None if against is None else as_procedure(against)
    with collecting(), one_thread():
        run = Run(as_procedure(procedure), other, int(seed), 1.0, math.inf, adapting)
        return run.replay(counterexample)


def _assert_check(name: str, remark: bool, procedure: Procedure, **options: Any) -> None:
    """Run one check as a pytest test, which passes, is skipped or raises."""
    import pytest

    outcome = verify(procedure, [name], **options)[name]
    if outcome.status == "skipped":
        pytest.skip(outcome.detail)
    if remark and outcome.counterexample:
        pytest.skip(f"No fault in itself, but on one design {outcome.counterexample.observed}.")
    if outcome.status != "passed":  # an expected failure must not excuse a crash
        raise (AssertionError if outcome.status == "failed" else RuntimeError)(repr(outcome))


def parametrize_with_checks(
    procedures: Sequence[Reject | str],
    checks: Sequence[str] | None = None,
    *,
    expected_failures: Mapping[str, str] | None = None,
    **options: Any,
) -> Callable[[Any], Any]:
    """Make a pytest test of each procedure and check.

    Parameters
    ----------
    procedures : sequence
        Each as for `verify`.
    checks : sequence of str or str, optional
        As for `verify`. A test of a property that is only remarked on is skipped if it fails.
    expected_failures : mapping, optional
        Reasons by name: a check's ("consonance"), or one test's ("overall-consonance"). Those
        tests still run, and fail if they find no counterexample.
    **options
        As for `verify`, such as `design` or `adapt`.

    Returns
    -------
    callable
        A decorator for a test with the arguments `procedure` and `check`.

    Raises
    ------
    InputError
        If a check is unknown, or an expected failure matches no test.

    Examples
    --------
    >>> @wl.parametrize_with_checks(["overall"], "all", expected_failures={"consonance": "known"})
    ... def test_procedure(procedure, check):
    ...     check(procedure)
    """
    import pytest

    expected = dict(expected_failures or {})
    names = _names(checks, options.get("against"))
    cases = []
    for procedure in map(as_procedure, procedures):
        for name in names:
            test = f"{procedure.name}-{name}"
            reason = expected.get(test, expected.get(name))
            marks = (
                []
                if reason is None
                else [pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True)]
            )
            remark = checks is None and name in REMARKS and reason is None
            cases.append(
                pytest.param(
                    procedure,
                    functools.partial(_assert_check, name, remark, **options),
                    id=test,
                    marks=marks,
                )
            )
    known = [*names, *(str(case.id) for case in cases)]
    if unmatched := sorted(expected.keys() - known):
        raise unknown("check", unmatched[0], known, "expected_failures")
    return pytest.mark.parametrize(("procedure", "check"), cases)
