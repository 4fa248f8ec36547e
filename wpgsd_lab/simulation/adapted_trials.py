"""Trials under a rule of adaptation, made from trials that were drawn as planned.

Growing the later data by a factor g multiplies the mean of each later increment of the score by g,
and its noise by sqrt(g). The increments keep their correlation. So one draw of the planned trial
serves for whatever the rule chooses.
"""

from numbers import Integral

import numpy as np
from scipy import special

from wpgsd_lab.design.adapted_from import require_adaptable
from wpgsd_lab.design.design import Design, require_planned
from wpgsd_lab.errors import InputError, prefixed
from wpgsd_lab.inference.adaptation import Adaptation, Rule, checked_adaptation, grown
from wpgsd_lab.inference.procedure_calls import name_of
from wpgsd_lab.numeric.arrays import Floats


def read_after(design: Design, after: object) -> int:
    """Return the number of analyses after which a rule adapts, having checked that it can."""
    require_planned(design, "A simulation under a rule")
    if isinstance(after, bool) or not isinstance(after, Integral):
        raise InputError(f"after is {after!r}. Give the number of an interim analysis, from 1.")
    require_adaptable(design.state, int(after))
    return int(after)


def choose(design: Design, rule: Rule, z: Floats, after: int) -> Adaptation:
    """Show a rule the first analyses of statistics (trial, hypothesis, analysis), and no more."""
    p = np.where(design.stopped[:, :after], 1.0, special.ndtr(-z[:, :, :after]))
    try:
        chosen = rule(design, p.copy())
    except Exception as error:
        error.add_note(f"In the rule {name_of(rule)}, given p-values of shape {p.shape}.")
        raise
    with prefixed(f"In the answer of the rule {name_of(rule)}"):
        return checked_adaptation(chosen, p)


def adapted_z(design: Design, z: Floats, mean: Floats, adaptation: Adaptation) -> Floats:
    """Return the statistics of all data so far, which are -inf after a hypothesis is dropped.

    `z` is (trial, hypothesis, analysis), drawn as planned, and includes those of `seen_at_interim`.
    `mean` is its mean, ([trial,] hypothesis, analysis). Both are NaN where there is no statistic.
    """
    k, root = adaptation.after, np.sqrt(design.information)
    growth = adaptation.growth[:, None, None]
    score, expected = z * root, mean * root
    interim, at_interim = (np.nan_to_num(s[..., k - 1, None]) for s in (score, expected))
    shift = expected[..., k:] - at_interim
    later = interim + np.sqrt(growth) * (score[..., k:] - interim - shift) + growth * shift
    with np.errstate(divide="ignore", invalid="ignore"):
        later /= np.sqrt(grown(design.information, adaptation)[..., k:])
    later[~adaptation.keep[..., None] & ~np.isnan(later)] = -np.inf
    return np.concatenate([z[..., :k], later], axis=2)
