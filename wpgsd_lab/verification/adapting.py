"""The options `adapt`, `after` and `growth`, which say how the trials of a search are adapted."""

import math
from numbers import Integral, Real
from typing import Any, NamedTuple

from wpgsd_lab.design.design import Design
from wpgsd_lab.errors import AdaptedError, InputError
from wpgsd_lab.generators.features import Features
from wpgsd_lab.inference.adaptation import Rule
from wpgsd_lab.inference.procedure_calls import name_of
from wpgsd_lab.simulation.adapted_trials import read_after
from wpgsd_lab.verification.adversary_rule import AdversaryRule

# The growths that stand for no data and for endless data. With less, the later data would be lost
# in the rounding of a pooled p-value.
_LEAST, _MOST = 1e-3, 1e4
# The other values of this feature have no counts, or have held the last analysis.
_INFORMATION = ("planned counts", "under way")


class Adapting(NamedTuple):
    """Trials are adapted by `rule`, or if that is None by the adversary, within `growth`."""

    rule: Rule | None
    after: int
    growth: tuple[float, float] = (_LEAST, _MOST)

    def excludes(self, design: Design) -> str | None:
        """Return the reason why a design cannot be adapted, or None if it can."""
        try:
            read_after(design, self.after)
        except InputError as error:
            return str(error)
        return None

    def among(self, features: Features) -> Features:
        """Return the values of the features that a design can have, if it is to be adapted."""
        analyses = tuple(count for count in features["analyses"] if int(count) > self.after)
        if not analyses:
            raise InputError(
                f"An adaptation after analysis {self.after} needs a later analysis, and the "
                f"designs generated for this domain have at most {max(features['analyses'])}."
            )
        return {**features, "analyses": analyses, "information": _INFORMATION}

    def in_words(self) -> str:
        """Return a clause that says which adaptations are tried."""
        if isinstance(self.rule, AdversaryRule):
            how = self.rule.in_words()
        elif self.rule is not None:
            how = f"the rule {name_of(self.rule)} chose who went on, and with how much data"
        else:
            least, most = self.growth
            growth = f"{least:g}" if least == most else f"{least:g} to {most:g}"
            how = (
                "the verifier chose from the interim data whether to keep every true null or just "
                f"one, whether to keep the false nulls, and {growth} times the planned later data"
            )
        return f"after analysis {self.after}, {how}"

    def facts(self) -> dict[str, Any]:
        """Return the fields of a counterexample that say how its trial was adapted."""
        return {"adaptation": self.in_words(), "rule": self.rule, "after": self.after}


def _read_growth(growth: Any) -> tuple[float, float]:
    """Return the least and the greatest growth, with finite stand-ins for 0 and infinity."""
    pair = tuple(growth) if isinstance(growth, list | tuple) else ()
    numbers = len(pair) == 2 and all(isinstance(g, Real) and not isinstance(g, bool) for g in pair)
    if not (numbers and 0 <= pair[0] <= pair[1] and pair[0] < math.inf and pair[1] > 0):
        raise InputError(
            f"growth is {growth!r}. Give the least and the greatest factor on the planned later "
            "data, like (1, 4). The least may be 0, and the greatest inf."
        )
    if pair[1] < _LEAST or pair[0] > _MOST:
        raise InputError(f"growth is {growth!r}, and the search covers {_LEAST:g} to {_MOST:g}.")
    return max(float(pair[0]), _LEAST), min(float(pair[1]), _MOST)


def read_adapting(adapt: object, after: object, growth: object) -> Adapting | None:
    """Validate the three options. Return None if trials are to run as planned."""
    adversary = isinstance(adapt, str) and adapt == "any"
    if not (adapt is None or adversary or callable(adapt)):
        raise InputError(f'adapt is {adapt!r}. Give a rule, which is a function, or "any".')
    if isinstance(after, bool) or not (isinstance(after, Integral) and int(after) >= 1):
        raise InputError(f"after is {after!r}. Give the number of an interim analysis, from 1.")
    if growth is not None and not adversary:
        raise InputError('growth limits what the verifier may choose, so it needs adapt="any".')
    if adapt is None:
        if after != 1:
            raise InputError("after says when a rule adapts the trial, so it needs adapt.")
        return None
    if callable(adapt):
        return Adapting(adapt, int(after))
    return Adapting(None, int(after), _read_growth((0, math.inf) if growth is None else growth))


def require_unadapted(design: object, what: str) -> None:
    """Raise an InputError if the design is itself the outcome of an adaptation."""
    if isinstance(design, Design) and design.adapted_from:
        raise AdaptedError(
            f"{what} cannot judge this design, which was adapted after analysis "
            f"{design.adapted_from.after}: its bounds hold for one interim result alone. An error "
            "rate belongs to a plan and a rule together. Give the plan, "
            'design.adapted_from.design, to verify or worst_fwer, with adapt=rule or adapt="any".'
        )
