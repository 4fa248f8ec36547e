"""A plan's effects, margins, spending and futility rules in a protocol's words."""

from collections.abc import Callable, Iterator, Sequence

import sympy

from wpgsd_lab.design import wording
from wpgsd_lab.design.futility_rules import FutilityRule, own_scale
from wpgsd_lab.design.information import PlannedInformation
from wpgsd_lab.design.scales import RATE_DIFFERENCE, SCALES, Scale
from wpgsd_lab.design.spending import Spending
from wpgsd_lab.design.stated_effects import BySide, ObservedEffect, StatedEffect
from wpgsd_lab.design.timing import TimeRule, TimesOf
from wpgsd_lab.design.wording import at_analyses, listed, number, percent

_FAMILY_WORDS = {
    "ldof": "Lan-DeMets, O'Brien-Fleming type",
    "ldpocock": "Lan-DeMets, Pocock type",
    "hsd": "Hwang-Shih-DeCani",
    "power": "Kim-DeMets power",
    "points": "fixed at each analysis",
    "t": "t distribution",
    "extreme_value_2": "extreme value, second form",
    **{f"xi_gallo_{method}": f"Xi-Gallo method {method}" for method in (1, 2, 3)},
    "obrien_fleming": "classical O'Brien-Fleming bounds",
    "pocock": "classical Pocock bounds",
    "wang_tsiatis": "Wang-Tsiatis bounds",
    "haybittle_peto": "Haybittle-Peto bounds",
}
_PARAMETER_WORDS = {
    "interim": "interim level",
    "shares": "cumulative shares",
    "through": "the points",
    "df": "degrees of freedom",
}


def planned_names(information: PlannedInformation) -> Sequence[str]:
    """Return the names of the analyses, without any that were unplanned."""
    return information.analysis_names or [str(k + 1) for k in range(information.analyses)]


def spending_in_words(spending: Spending) -> str:
    """Return a spending function's name and parameters, like "Hwang-Shih-DeCani (gamma -4)"."""
    if not isinstance(spending.family, str):
        return f"Python function {getattr(spending.family, '__name__', '')}"
    given, family = spending.parameters, spending.family
    inner = spending_in_words(given.pop("inner")) if "inner" in given else None
    if family == "nominal":
        levels = given["levels"]
        stated = f"nominal {'level' if len(levels) == 1 else 'levels'} {wording.values(levels)}"
        return f"{stated}, and then {inner}" if inner else stated
    if inner:
        return f"{inner}, {family} at times {number(given['lower'])} and {number(given['upper'])}"
    name = _FAMILY_WORDS.get(family, family.replace("_", " "))
    parameters = "; ".join(
        f"{_PARAMETER_WORDS.get(key, key)} {wording.values(value)}"
        for key, value in given.items()
        if value != ()
    )
    return f"{name} ({parameters})" if parameters else name


def time_rule_in_words(rule: TimeRule, whose: str, names: Sequence[str]) -> str:
    """Return a sentence on how the hypotheses `whose` get their spending times."""
    if isinstance(rule, TimesOf):
        return f"The spending times of {whose} are those of {names[rule.hypothesis]}."
    if rule == "minimum":
        return (
            f"Minimum spending for {whose}: an interim's spending time is the lesser of its "
            "planned and its observed fraction of the final count."
        )
    if rule == "calendar":
        return (
            f"Calendar spending for {whose}: an interim's spending time is its date, as a fraction "
            "of the planned date of the last test."
        )
    if rule is None:
        return f"The spending time of {whose} is the fraction of the planned final information."
    return f"The spending times of {whose} are fixed in advance, whatever the counts."


def _against(sides: BySide[sympy.Expr], form: Callable[[sympy.Expr], str] = number) -> str:
    return f"{form(sides.treatment)} on treatment against {form(sides.control)} on control"


def _effect(stated: StatedEffect, tested: Sequence[int], analyses: Sequence[str]) -> Iterator[str]:
    """Yield sentences on the effect that the plan assumes for one hypothesis."""
    if stated.rates:
        yield f"The response rate is assumed to be {_against(stated.rates, percent)}."
        by = "ratio" if stated.scale == "risk_ratio" else "difference"
        test = ", in a stratified test" if stated.stratified else ""
        yield f"The rates are compared by their {by}{test}."
        return
    if isinstance(stated.effect, tuple):
        at = tested if len(stated.effect) == len(tested) else range(len(stated.effect))
        pairs = zip(at, stated.effect, strict=True)
        value = at_analyses({analyses[k]: effect for k, effect in pairs if effect is not None})
    else:
        value = number(stated.effect) + (
            ", which is the mean of Z at the last test" if stated.scale == "drift" else ""
        )
    yield f"The {SCALES[stated.scale].words} is assumed to be {value}."
    if stated.sd:
        is_common = stated.sd.treatment == stated.sd.control
        sd = number(stated.sd.control) if is_common else _against(stated.sd)
        yield f"The standard deviation is {sd}."


def _margin(margin: sympy.Expr, scale: Scale | None) -> str:
    """Return a sentence on a margin. Without a scale, its side is not known."""
    if scale is None:
        return f"The test has a margin: the effect under the null hypothesis is {number(margin)}."
    value = number(margin)
    if margin.is_number and float(margin) == scale.no_effect:
        return "The test is of superiority."
    kind = "margin"
    if margin.is_number:
        demanding = scale.better * (margin - scale.no_effect) > 0
        kind = "superiority margin" if demanding else "non-inferiority margin"
        if scale is RATE_DIFFERENCE:
            value = f"{number(100 * margin)} percentage points"
    side = "above" if scale.better > 0 else "below"
    return f"The test has a {kind} of {value}: it must show that the {scale.words} is {side} that."


def effects_in_words(information: PlannedInformation) -> Iterator[tuple[str, str]]:
    """Yield each hypothesis that has a stated effect or a margin, with sentences on these."""
    stated, analyses = information.stated, planned_names(information)
    for i, name in enumerate(information.hypotheses):
        effect = stated.effects.get(i)
        parts = list(_effect(effect, information.tested_at[i], analyses)) if effect else []
        if i in stated.null:
            parts.append(_margin(stated.null[i], own_scale(information, i)))
        if parts:
            yield name, " ".join(parts)


def observed_in_words(name: str, observed: ObservedEffect, analyses: Sequence[str]) -> str:
    """Return a sentence on the observed rates or deviations that the correlation uses."""

    def rounded(value: sympy.Expr) -> str:
        return f"{float(value):.1%}" if observed.key == "rates" else f"{float(value):.4g}"

    seen = [
        f"{_against(sides, rounded)} at analysis {analysis}"
        for k, analysis in enumerate(analyses)
        if (sides := observed.at(k))
    ]
    what = "response rate" if observed.key == "rates" else "standard deviation"
    return f"The observed {what} of {name} is {listed(seen or ['not given'])}."


def _futility_effect(rule: FutilityRule, information: PlannedInformation, i: int) -> str:
    """Return the effect under which beta is spent or conditional power is computed."""
    if rule.takes_the_designs_effect(information, i):
        return "the assumed effect"
    if rule.effect_key is None or rule.effect is None:
        if rule.beta is None:
            return "the observed trend"
        return f"the effect that has power {percent(1 - rule.beta)}"
    if isinstance(rule.effect, tuple):
        value = at_analyses(dict(zip(planned_names(information), rule.effect, strict=False)))
    else:
        value = number(rule.effect)
    return f"a {SCALES[rule.effect_key].words} of {value}"


def _futility_bound(rule: FutilityRule, information: PlannedInformation, i: int) -> str:
    """Return the sentence that says when hypothesis i is futile."""
    analyses, last = planned_names(information), information.tested_at[i][-1]
    # A rule for all hypotheses may name analyses after the last test of this one.
    looks = [k for k in rule.at or () if k <= last]
    if rule.at is not None and not looks:
        return "It has no futility bound."
    when = f"at {wording.analyses(analyses[k] for k in looks)}" if looks else "at an interim test"
    if rule.spending:
        assert rule.beta is not None
        times = f", at the times {wording.values(rule.spending_time)}" if rule.spending_time else ""
        return (
            f"It may stop {when} if Z is at most the bound that spends a beta of "
            f"{number(rule.beta)} under {_futility_effect(rule, information, i)}. The spending "
            f"function is {spending_in_words(rule.spending)}{times}."
        )
    form = percent if rule.kind == "conditional_power" else number
    if isinstance(rule.threshold, tuple):
        pairs = zip(looks, rule.threshold, strict=False)
        limit, when = listed(f"{form(t)} at analysis {analyses[k]}" for k, t in pairs), ""
    else:
        assert rule.threshold is not None
        limit, when = form(rule.threshold), f" {when}"
    if rule.kind == "z":
        return f"It may stop{when} if Z is at most {limit}."
    if rule.kind == "conditional_power":
        effect = _futility_effect(rule, information, i)
        return f"It may stop{when} if the conditional power under {effect} is at most {limit}."
    side = "at most" if SCALES[rule.kind].better > 0 else "at least"
    return f"It may stop{when} if the estimated {SCALES[rule.kind].words} is {side} {limit}."


def futility_in_words(rule: FutilityRule, information: PlannedInformation, i: int) -> str:
    """Return the futility rule of hypothesis i as sentences."""
    parts = [_futility_bound(rule, information, i)]
    if rule.level is not None:
        parts.append(f"This refers to its efficacy bounds at the level {number(rule.level)}.")
    if rule.null is not None:
        parts.append(f"The effect under the null hypothesis is taken as {number(rule.null)}.")
    if rule.allocation is not None:
        parts.append(f"Treatment to control is taken as {number(rule.allocation)}:1.")
    if rule.stops == "all":
        parts.append("The whole trial then stops.")
    elif rule.stops == "arm":
        parts.append("All hypotheses on its treatment arm stop with it.")
    elif others := [name for name in rule.stops if name != information.hypotheses[i]]:
        parts.append(f"That also stops {listed(others)}.")
    return " ".join(parts)
