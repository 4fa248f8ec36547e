"""The true level of a logrank test, where the normal model misstates it."""

import math

from scipy import special

from wpgsd_lab.cautions import caution
from wpgsd_lab.design.counts import TestedAt
from wpgsd_lab.design.scales import standard_error
from wpgsd_lab.design.survival.timeline import Timeline
from wpgsd_lab.errors import AssumptionWarning

_EXTRA_VARIANCE = 0.8  # fitted to trials of 15 to 60 events; studies/normal_model.py tests it
_TOLERATED = 1.05  # of alpha; a simulation of 100,000 trials could hardly tell less from chance


def logrank_level(alpha: float, events: float, patients: float, ratio: float) -> float:
    """Estimate how often a one-sided logrank test at the nominal level `alpha` errs.

    This is an Edgeworth expansion. With the treated fraction q and I = d q (1 - q), Z has the
    skewness (2q - 1) / sqrt(I). Its estimated variance moves with the score, which gives Z a mean
    of half the skewness times H, the mean cumulative hazard at an event. H is taken from the
    fraction of patients with an event. Few events also widen Z, by a term in H^2 / I.
    """
    z, q = -special.ndtri(alpha), ratio / (1 + ratio)
    information = float(standard_error(events, ratio)) ** -2
    spared = max(1 - events / patients, 0)
    hazard = 1 + special.xlogy(spared, spared) * patients / events
    skewness = (2 * q - 1) / math.sqrt(information)
    widening = _EXTRA_VARIANCE * hazard**2 / information
    shift = skewness * ((z**2 - 1) / 6 + hazard / 2) + widening * z / 2
    return float(alpha + shift * math.exp(-(z**2) / 2) / math.sqrt(2 * math.pi))


def caution_if_not_normal(timeline: Timeline, alpha: float, tested_at: TestedAt) -> None:
    """Warn if a hypothesis's last logrank test errs notably more often than its level says."""
    levels = {}
    for i, name in enumerate(timeline.hypotheses):
        k = tested_at[i][-1]
        size = timeline.events[i, k], timeline.patients[i, k], timeline.ratio[i]
        levels[name] = logrank_level(alpha, *size), size
    worst = max(levels, key=lambda name: levels[name][0])
    level, (events, _, ratio) = levels[worst]
    if level > _TOLERATED * alpha:
        caution(
            AssumptionWarning(
                f"With {events:.0f} events and an allocation of {ratio:.3g}:1, the logrank "
                f"statistic of {worst} is not close to normal: tested at {alpha:g}, it errs at a "
                f"rate of about {level:.3g}. No bound allows for that. Check the FWER with "
                "simulate_patients, with hazard ratios of 1."
            )
        )
