"""A wrapper that runs the procedure under test within a time limit, and catches its errors."""

import contextlib
import math
import time
import traceback
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact import labels
from wpgsd_lab.generators.probing_trials import probing_trials
from wpgsd_lab.inference.adaptation import Adaptation, Rule, of_trials
from wpgsd_lab.inference.procedure_calls import name_of
from wpgsd_lab.inference.results import BY_BOUND, BY_HYPOTHESIS
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.numeric.closure import crossings
from wpgsd_lab.procedures.procedure import Procedure
from wpgsd_lab.simulation.adapted_trials import choose
from wpgsd_lab.verification.adapting import Adapting
from wpgsd_lab.warning_log import collecting

# Imports and compilation make every start slow, so a run is never behind schedule during this first
# fraction of the time limit.
_GRACE = 0.15


T = TypeVar("T")
_PACKAGE = Path(__file__).parent.parent
# One call of the procedure should take at most this fraction of the limit, at the speed of the last
# call. The fraction is small because the next design may be far slower.
_CALL_TIME = 1 / 25
# Batches are not split into fewer trials than this, because each call has a fixed cost.
_SMALLEST_CALL = 256
# A procedure is slow if one trial takes this fraction of the limit. A run could then afford at most
# a tenth of its usual trials, and a batch of probing trials shrinks to _FEW_TRIALS.
_SLOW_TRIAL = 2e-6
_FEW_TRIALS = 64
# A batch of probing trials has about this many p-values, within these limits on its trials.
_PROBING_VALUES, _PROBING_TRIALS = 16_000, (500, 2000)


class OutOfTime(BaseException):
    """Ends a stage of the search. It is a BaseException so that Hypothesis does not catch it."""


class Budget:
    """A time limit in seconds. `cut` records whether the limit has shortened the search."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.cut = seconds, False
        self._start, self._stage = time.monotonic(), 1.0

    def elapsed(self) -> float:
        return time.monotonic() - self._start

    def left(self) -> float:
        """Return the seconds left for the current stage, or raise OutOfTime if there are none."""
        seconds = self._stage * self.seconds - self.elapsed()
        if seconds <= 0:
            raise OutOfTime
        return seconds

    def is_past(self, fraction: float) -> bool:
        """Return True if this fraction of the limit has passed, and mark the search as cut."""
        past = self.elapsed() / self.seconds > fraction
        self.cut |= past
        return past

    def is_behind(self, done: float) -> bool:
        """Return True if a stage with the fraction `done` of its work finished is behind schedule.

        The caller then does less work, so the search is marked as cut.
        """
        return self.is_past(_GRACE + done * (self._stage - _GRACE))

    @contextlib.contextmanager
    def stage(self, until: float) -> Iterator[None]:
        """Run a block until this fraction of the limit has passed, at the latest."""
        outer, self._stage = self._stage, until
        try:
            yield
        except OutOfTime:
            self.cut = True
        finally:
            self._stage = outer


class ProcedureError(Exception):
    """The procedure under test raised, or gave an answer of the wrong form."""


def _guarded(call: Callable[[], T]) -> T:
    """Call a user's code, and turn any exception into a ProcedureError that names its line."""
    try:
        with collecting():  # the search puts p-values on bounds, and tries odd designs
            return call()
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        frame = next((f for f in frames if not Path(f.filename).is_relative_to(_PACKAGE)), None)
        where = (
            f" (in {frame.name}, {Path(frame.filename).name} line {frame.lineno})" if frame else ""
        )
        raise ProcedureError(f"{type(error).__name__}: {error}{where}") from error


def chosen_by(rule: Rule, design: Design, z: Floats, after: int) -> Adaptation:
    """Apply a rule. What it raises becomes an InputError, since the procedure is not at fault."""
    try:
        return _guarded(partial(choose, design, rule, z, after))
    except ProcedureError as error:
        raise InputError(
            f"The rule {name_of(rule)} gave no usable answer, on a design with the hypotheses "
            f"{', '.join(design.hypotheses)} and {len(design.analyses)} analyses. {error}"
        ) from error.__cause__


class GuardedProcedure:
    """The procedure under test, wrapped so that it answers in plain arrays and keeps to a budget.

    Whatever the procedure raises becomes a ProcedureError, which separates its faults from faults
    of this package. Results for the latest design are cached, since several checks need them.
    `adapting` says how the trials that it is tried on are adapted, if they are.
    """

    def __init__(
        self, procedure: Procedure, budget: Budget, seed: int, adapting: Adapting | None = None
    ) -> None:
        self.procedure, self.budget, self.adapting = procedure, budget, adapting
        self._seed, self._seconds_per_trial = seed, 1e-9
        self.slow = False  # if so, every design gets far fewer trials
        self._design: Design | None = None
        self._kept: dict[object, Floats] = {}

    def _remembered(self, design: Design, key: object, compute: Callable[[], Floats]) -> Floats:
        """Return a cached result, computing it if needed. A new design empties the cache."""
        if design is not self._design:
            self._design, self._kept = design, {}
        if key not in self._kept:
            self.budget.left()
            self._kept[key] = compute()
        return self._kept[key]

    def measure_pace(self, design: Design) -> None:
        """Time the procedure, and set `slow` if each trial is costly, as in a Python loop.

        A slow procedure gets fewer trials, so the search is then marked as cut.
        """
        if self.budget.seconds == math.inf:
            return

        def seconds(trials: int) -> float:
            p, made = np.tile(np.where(design.tested, 0.5, np.nan), (trials, 1, 1)), None
            if self.adapting:  # a procedure may have more to do in an adapted trial
                doubled = Adaptation(growth=2.0)
                made = choose(design, lambda *_: doubled, np.zeros(p.shape), self.adapting.after)
            before = self.budget.elapsed()
            self.reject(design, p, made)
            return self.budget.elapsed() - before

        def seems_slow() -> bool:
            extra = seconds(_SMALLEST_CALL + 1) - seconds(1)
            return extra / _SMALLEST_CALL > _SLOW_TRIAL * self.budget.seconds

        with contextlib.suppress(ProcedureError):  # the checks will report it
            # Require three slow timings, since a busy machine can delay any single call.
            self.slow = all(seems_slow() for _ in range(3))
        self.budget.cut |= self.slow

    def takes(self, design: Design) -> bool:
        """Return True if the design is in the procedure's domain."""
        return not _guarded(lambda: self.procedure.domain.excludes(design))

    def reject(self, design: Design, p: Floats, made: Adaptation | None = None) -> Bools:
        """Return the procedure's rejections for p-values (trial, hypothesis, analysis).

        The trials are split over several calls if a single call might overrun the time limit.
        """
        if design.stopped.any():
            p = p.copy(order="K")
            p[:, design.stopped] = 1.0
        parts, start = [], 0
        while start < len(p):
            self.budget.left()
            affordable = self.budget.seconds * _CALL_TIME / self._seconds_per_trial
            batch = p[start : start + int(min(max(affordable, _SMALLEST_CALL), len(p)))]
            rows = slice(start, start + len(batch))
            supplied = {"adaptation": of_trials(made, rows)} if made else {}
            before = self.budget.elapsed()
            parts.append(_guarded(partial(self.procedure, design, batch, **supplied)))
            seconds = max(self.budget.elapsed() - before, 1e-9)
            self._seconds_per_trial = seconds / max(len(batch), _SMALLEST_CALL)
            start += len(batch)
        if len(parts) == 1:
            return parts[0]
        return np.concatenate([np.empty((0, *p.shape[1:]), bool), *parts])

    def probing_trials(self, design: Design, batch: int) -> Floats:
        """Return p-values near the procedure's bounds, or the design's if it declares none."""

        def draw() -> Floats:
            count = int(np.clip(_PROBING_VALUES // design.tested.size, *_PROBING_TRIALS))
            count = _FEW_TRIALS if self.slow else count
            random = np.random.default_rng(
                [self._seed, batch, zlib.crc32(design.to_json().encode())]
            )
            return probing_trials(design, self.bounds(design), count, random)

        return self._remembered(design, batch, draw)

    def bounds(self, design: Design) -> Floats | None:
        """Return the declared p bounds (intersection, hypothesis, analysis), if there are any."""
        declared, names = self.procedure.boundaries, design.hypotheses
        if declared is None:
            return None

        def table() -> Floats:
            order = [labels.label(members, names) for members in labels.intersections(len(names))]
            chosen = declared(design).p_bound.sel(intersection=order, hypothesis=list(names))
            return np.where(design.tested, chosen.transpose(*BY_BOUND).values, 0.0)

        return self._remembered(design, "bounds", lambda: _guarded(table))

    def crossings(self, design: Design, p: Floats) -> Bools:
        """Return where each intersection crosses, as (intersection, analysis, trial)."""
        if (local := self.procedure.local_decisions) is not None:
            return _guarded(lambda: local(design, p))
        return crossings(p, np.asarray(self.bounds(design)))

    def adjusted(self, design: Design, p: Floats) -> Floats:
        """Return one trial's adjusted p-values (hypothesis, analysis)."""
        analyze: Any = self.procedure.analyze

        def table() -> Floats:
            result = analyze(design, dict(zip(design.hypotheses, p.tolist(), strict=True)))
            chosen = result.adjusted_p.sel(hypothesis=list(design.hypotheses)).transpose(
                *BY_HYPOTHESIS
            )
            if chosen.shape != p.shape or chosen.isnull().any():
                raise InputError("adjusted_p must hold a number for each hypothesis and analysis.")
            return np.asarray(chosen.values)

        return self._remembered(design, p.tobytes(), lambda: _guarded(table))
