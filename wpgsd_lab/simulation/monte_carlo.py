"""Running simulated trials through a procedure until every estimate is precise enough.

`Simulation` holds the options and the loop. Its trials come from the normal model
(normal_trials.py) or from a user's generator (`GeneratedTrials`, at the end of this module).
"""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.normal_law import NormalLaw
from wpgsd_lab.design.plan import read_method
from wpgsd_lab.errors import AccuracyWarning, AssumptionWarning, InputError
from wpgsd_lab.inference.analysis import reject
from wpgsd_lab.inference.futility_bounds import FutilityBounds
from wpgsd_lab.inference.procedure_calls import Reject, name_of
from wpgsd_lab.inference.results import BY_HYPOTHESIS, Result, Variables
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.progress import progress
from wpgsd_lab.simulation import normal_trials
from wpgsd_lab.simulation.normal_trials import integrated_means
from wpgsd_lab.simulation.outcomes import (
    WORD,
    ByReplicate,
    Decider,
    OutcomeCounts,
    Outcomes,
    Success,
    estimates,
    worst_error,
)
from wpgsd_lab.warning_log import caution

# The first round is short, since it may only serve to estimate how many trials are needed.
_FIRST_BLOCKS = 2
_MOST_TRIALS = normal_trials.BLOCK * normal_trials.MOST_BLOCKS
_ERROR_DECAY = 0.6  # the error of a proportion on Sobol points falls about as trials ** -0.6
# The most that one round multiplies the trials by, since the estimated error is itself uncertain.
_MOST_GROWTH = 8
# A target is refused only if it is this many times below the best that the first round promises.
_BENEFIT_OF_DOUBT = 4
Generator: TypeAlias = Callable[[Design, int, np.random.Generator], ArrayLike]
# The most trials asked of a generator at once, few enough for one that draws every patient.
_MOST_IN_CALL = 512


class Trials(Protocol):
    """A source of simulated trials, in blocks of `block` trials split evenly among replicates."""

    replicates: int
    block: int
    most_blocks: int
    fastest_decay: float  # at best, a standard error falls as trials ** -fastest_decay

    def take(self, blocks: int) -> Iterator[list[Outcomes]]:
        """Yield the outcomes of the next blocks, with an entry for each decider."""


@dataclass(frozen=True)
class Estimated(Result):
    """A result whose `about` records how it was estimated, such as the seed and the trials."""

    about: Mapping[str, Any] = field(default_factory=dict)

    @property
    def attrs(self) -> dict[str, Any]:
        """The dataset's attributes, including `about` and excluding the design."""
        return super().attrs | dict(self.about)


def decider_for(
    design: Design, procedure: Reject | str | None, futility: FutilityBounds | None = None
) -> Decider:
    """Return the `Decider` for a function, a method's name, or None for the design's method."""
    if isinstance(procedure, str):
        method = read_method(procedure).name
        changed = design if method == design.method else design.replace(method=method)
        return Decider(changed, None, futility)
    return Decider(design, None if procedure is reject else procedure, futility)


def _name(decider: Decider) -> str:
    return name_of(decider.procedure) if decider.procedure else decider.design.method


@dataclass(frozen=True)
class Simulation:
    """The options of `power` that say what to run, and how precisely."""

    procedure: Reject | str | None = None
    against: Reject | str | None = None
    success: Success | None = None
    obey_futility: bool = True
    standard_error: float = 5e-4
    trials: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for key, procedure in (("procedure", self.procedure), ("against", self.against)):
            if not (isinstance(procedure, str | None) or callable(procedure)):
                raise InputError(
                    f"{key} is {procedure!r}. Give a method's name, or a function like reject."
                )
        if not (self.success is None or callable(self.success)):
            raise InputError('success must be a function, like lambda r: r["H1"] & r["H2"].')
        if self.obey_futility not in (True, False):
            raise InputError(f"obey_futility is {self.obey_futility!r}. Give True or False.")
        if not (isinstance(self.seed, Integral) and self.seed >= 0):
            raise InputError(f"seed is {self.seed!r}. Give a whole number from 0.")
        if not (isinstance(self.standard_error, Real) and self.standard_error > 0):
            raise InputError(f"standard_error is {self.standard_error!r}. Give a number above 0.")
        trials = 1 if self.trials is None else self.trials
        if not (isinstance(trials, Real) and 1 <= trials <= _MOST_TRIALS):
            raise InputError(f"trials must be from 1 to {_MOST_TRIALS:,}.")

    def deciders(self, design: Design, futility: FutilityBounds | None) -> list[Decider]:
        """Return the decider for `procedure`, followed by the decider for `against` if given."""
        obeyed = futility if self.obey_futility else None
        procedures = [self.procedure] if self.against is None else [self.procedure, self.against]
        return [decider_for(design, procedure, obeyed) for procedure in procedures]

    def under(
        self, law: NormalLaw, deciders: list[Decider], outcome_counts: OutcomeCounts
    ) -> tuple[Variables, int]:
        """Return the estimates under a normal law, and the number of trials simulated.

        The number is 0 if the estimates could be computed by numerical integration.
        """
        if self.trials is None:
            exact = [integrated_means(law, decider, outcome_counts) for decider in deciders]
            if all(exact):
                return estimates(*filter(None, exact)), 0
        return self.run(normal_trials.NormalTrials(law, deciders, int(self.seed)), outcome_counts)

    def run(self, source: Trials, outcome_counts: OutcomeCounts) -> tuple[Variables, int]:
        """Simulate in rounds, and return the estimates with the number of trials simulated.

        A fixed number of trials takes one round. Otherwise rounds are added until the standard
        errors meet their target or the source is exhausted.
        """
        done, blocks = 0, _FIRST_BLOCKS
        if self.trials:
            blocks = 2 ** max(0, math.ceil(math.log2(self.trials / source.block)))
        sums: dict[int, ByReplicate] = {}
        with progress("Simulating trials", None):
            while True:
                for batch in source.take(blocks - done):
                    for n, outcomes in enumerate(batch):
                        totals, before = (
                            outcome_counts.totals(outcomes, source.replicates),
                            sums.get(n, {}),
                        )
                        sums[n] = {key: before.get(key, 0.0) + new for key, new in totals.items()}
                done, trials = blocks, blocks * source.block
                per_replicate = trials / source.replicates
                variables = estimates(
                    *(
                        {k: s / per_replicate for k, s in by_name.items()}
                        for by_name in sums.values()
                    )
                )
                worst = worst_error(variables)
                if self.trials or worst < self.standard_error:
                    return variables, trials
                if done == _FIRST_BLOCKS:
                    self._require_reachable(source, worst)
                if done == source.most_blocks:
                    message = f"A standard error is still {worst:.1g} after {trials:,} trials."
                    caution(AccuracyWarning(message))
                    return variables, trials
                blocks = min(source.most_blocks, _blocks_needed(done, worst / self.standard_error))

    def _require_reachable(self, source: Trials, first_error: float) -> None:
        """Raise an error if the first round shows that no allowed run can meet the target.

        The target alone cannot show it, since an outcome that is certain has no error at all.
        """
        best = first_error * (_FIRST_BLOCKS / source.most_blocks) ** source.fastest_decay
        if self.standard_error * _BENEFIT_OF_DOUBT < best:
            raise InputError(
                f"standard_error is {float(self.standard_error):g}, which cannot be reached: the "
                f"most trials allowed, {source.most_blocks * source.block:,}, would leave about "
                f"{best:.1g} or more. Give a larger standard_error, or a number of trials."
            )

    def result(
        self,
        design: Design,
        deciders: list[Decider],
        futility: FutilityBounds | None,
        variables: Variables,
        about: Mapping[str, Any],
    ) -> Estimated:
        """Return the estimates as a result that records the procedures, seed and futility used."""
        about = {"seed": int(self.seed), **about}
        if self.against is not None:
            about["against"] = _name(deciders[1])
        if futility:
            about["futility"] = "obeyed" if self.obey_futility else "ignored"
            variables = variables | {"futility_z": (BY_HYPOTHESIS, futility.z)}
        ran = deciders[0]
        procedure = None if ran.design is design and not ran.procedure else _name(ran)
        return Estimated(ran.design, len(design.analyses), variables, (), procedure, about)


def _blocks_needed(blocks: int, excess: float) -> int:
    """Return the total blocks needed when the standard error is `excess` times its target.

    Sobol points are best balanced in powers of 2, so the number is rounded up to a power of 2 or to
    the midpoint between two powers.
    """
    needed = max(blocks + 1, blocks * min(_MOST_GROWTH, min(excess, 1e3) ** (1 / _ERROR_DECAY)))
    whole = int(2 ** math.ceil(math.log2(needed)))
    return whole * 3 // 4 if needed <= whole * 3 // 4 else whole


def _require_three_arguments(generator: Generator) -> None:
    """Raise an error if a generator cannot be called with (design, trials, rng)."""
    try:
        inspect.signature(generator).bind("design", "trials", "rng")
    except TypeError:
        raise InputError("generator must be a function of (design, trials, rng).") from None
    except ValueError:  # a compiled function may have no signature
        pass


class GeneratedTrials:
    """A source of trials from a user's generator, in which every decider sees the same trials.

    Each call of the generator has a separate random stream, and all of its trials go into one
    replicate. The standard errors therefore hold even if the trials of a call are dependent.
    """

    replicates, most_blocks = 64, 2048
    fastest_decay = 0.5  # the calls are independent

    def __init__(
        self,
        design: Design,
        generator: Generator,
        deciders: Sequence[Decider],
        seed: int,
        trials: int | None,
    ) -> None:
        _require_three_arguments(generator)
        self._design, self._generator, self._deciders = design, generator, deciders
        self._seed, self._calls = seed, 0
        words = math.ceil(trials / (self.replicates * WORD)) if trials else _MOST_IN_CALL
        self._in_call = min(_MOST_IN_CALL, words * WORD)
        self.block = self.replicates * self._in_call
        self._needed: Bools = design.tested & ~design.stopped & ~design.state.void
        futility = deciders[0].futility
        if futility:
            self._needed = self._needed | (futility.z > -np.inf)

    def take(self, blocks: int) -> Iterator[list[Outcomes]]:
        """Yield the outcomes of the next blocks, with an entry for each decider."""
        for _ in range(blocks):
            drawn = [self._draw(self._calls + n) for n in range(self.replicates)]
            if not self._calls:
                self._check_randomness(drawn)
            self._calls += self.replicates
            p = np.concatenate(drawn)
            yield [decider.of_p(p) for decider in self._deciders]

    def _draw(self, call: int) -> Floats:
        """Call the generator with the random stream numbered `call`, and validate its p-values."""
        design, name = self._design, f"The generator {name_of(self._generator)}"
        rng = np.random.default_rng([self._seed, call])
        returned = self._generator(design, self._in_call, rng)
        try:
            answer = np.asarray(returned)
        except ValueError:  # lists of unequal lengths
            answer = np.asarray(returned, object)
        shape = self._in_call, *design.tested.shape
        if answer.shape != shape or answer.dtype.kind != "f":
            raise InputError(
                f"{name} returned {answer.dtype} of shape {answer.shape}. It must return p-values "
                f"(trial, hypothesis, analysis) = {shape}."
            )
        invalid = self._needed & ~((answer >= 0) & (answer <= 1))
        if invalid.any():
            trial, i, k = np.argwhere(invalid)[0]
            raise InputError(
                f"{name} returned {answer[trial, i, k]:g} for {design.hypotheses[i]} at analysis "
                f"{k + 1}. Return one-sided p-values from 0 to 1 wherever there is a test or a "
                "futility bound, with 1 where a statistic is not defined."
            )
        return np.where(self._needed, answer, np.nan).astype(float, copy=False)

    def _check_randomness(self, drawn: Sequence[Floats]) -> None:
        """Refuse a generator that repeats its trials, and warn if a generator ignores the seed."""

        def like_the_first(p: Floats) -> bool:
            return np.array_equal(p, drawn[0], equal_nan=True)

        name = f"The generator {name_of(self._generator)}"
        varies = np.ptp(drawn[0][:, self._needed], axis=0).any()
        if varies and all(map(like_the_first, drawn)):
            raise InputError(
                f"{name} returns the same trials at every call, which would give standard errors "
                "of 0. Draw from the rng that it is given."
            )
        if not like_the_first(self._draw(0)):
            caution(
                AssumptionWarning(
                    f"{name} gave other p-values for the same random numbers, so the seed does "
                    "not repeat this result. Draw only from the rng that it is given."
                )
            )
