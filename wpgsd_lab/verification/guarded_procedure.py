"""The guard around a procedure under test."""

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
from wpgsd_lab.inference.results import BY_BOUND, BY_HYPOTHESIS
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.numeric.closure import crossings
from wpgsd_lab.procedures.procedure import Procedure
from wpgsd_lab.warning_log import collecting

_GRACE = 0.15  # of the limit: imports and compiling make any start slow


class OutOfTime(BaseException):
    """Ends a stage of the search. Hypothesis lets a BaseException through."""


class Budget:
    """A limit in seconds, and whether it has cut anything yet."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.cut = seconds, False
        self._start, self._stage = time.monotonic(), 1.0

    def elapsed(self) -> float:
        return time.monotonic() - self._start

    def left(self) -> float:
        """Return the seconds left for this stage, which ends here if there are none."""
        seconds = self._stage * self.seconds - self.elapsed()
        if seconds <= 0:
            raise OutOfTime
        return seconds

    def is_behind(self, done: float) -> bool:
        """Tell whether a stage with this fraction done must hurry, which counts as a cut."""
        behind = self.elapsed() / self.seconds > _GRACE + done * (self._stage - _GRACE)
        self.cut |= behind
        return behind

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


T = TypeVar("T")
_PACKAGE = Path(__file__).parent.parent
_CALL_TIME = 1 / 25  # of the limit, at the last call's pace: the next design may be far dearer
_SMALLEST_CALL = 256
_SLOW_TRIAL = 2e-6  # of the limit; at this pace a run could afford a tenth of its trials at most
_FEW_TRIALS = 64
_PROBING_VALUES, _PROBING_TRIALS = 16_000, (500, 2000)


class ProcedureError(Exception):
    """The procedure under test raised, or gave an answer of the wrong form."""


def _guarded(call: Callable[[], T]) -> T:
    try:
        with collecting():  # the search puts p-values on bounds, and tries odd designs
            return call()
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = next((f for f in frames if not Path(f.filename).is_relative_to(_PACKAGE)), None)
        where = f" (in {own.name}, {Path(own.filename).name} line {own.lineno})" if own else ""
        raise ProcedureError(f"{type(error).__name__}: {error}{where}") from error


class Subject:
    """The procedure under test, as plain arrays, with its faults told apart from ours.

    What it computes for the latest design is kept, since several checks ask for the same.
    """

    def __init__(self, procedure: Procedure, budget: Budget, seed: int) -> None:
        self.procedure, self.budget = procedure, budget
        self._seed, self._seconds_per_trial = seed, 1e-9
        self.slow = False  # if so, every design gets far fewer trials
        self._design: Design | None = None
        self._kept: dict[object, Floats] = {}

    def _remembered(self, design: Design, key: object, compute: Callable[[], Floats]) -> Floats:
        if design is not self._design:
            self._design, self._kept = design, {}
        if key not in self._kept:
            self.budget.left()
            self._kept[key] = compute()
        return self._kept[key]

    def measure_pace(self, design: Design) -> None:
        """Find out whether each trial is dear, as in a loop. If so, the search counts as cut."""
        if self.budget.seconds == math.inf:
            return

        def seconds(trials: int) -> float:
            before = self.budget.elapsed()
            self.reject(design, np.tile(np.where(design.tested, 0.5, np.nan), (trials, 1, 1)))
            return self.budget.elapsed() - before

        def seems_slow() -> bool:
            extra = seconds(_SMALLEST_CALL + 1) - seconds(1)
            return extra / _SMALLEST_CALL > _SLOW_TRIAL * self.budget.seconds

        with contextlib.suppress(ProcedureError):  # the checks will report it
            self.slow = all(seems_slow() for _ in range(3))  # any call may be held up
        self.budget.cut |= self.slow

    def takes(self, design: Design) -> bool:
        return not _guarded(lambda: self.procedure.domain.excludes(design))

    def reject(self, design: Design, p: Floats) -> Bools:
        """Decide trials, in several calls if one might outlast the time left."""
        if design.stopped.any():
            p = p.copy(order="K")
            p[:, design.stopped] = 1.0
        parts, start = [], 0
        while start < len(p):
            self.budget.left()
            affordable = self.budget.seconds * _CALL_TIME / self._seconds_per_trial
            batch = p[start : start + int(min(max(affordable, _SMALLEST_CALL), len(p)))]
            before = self.budget.elapsed()
            parts.append(_guarded(partial(self.procedure, design, batch)))
            seconds = max(self.budget.elapsed() - before, 1e-9)
            self._seconds_per_trial = seconds / max(len(batch), _SMALLEST_CALL)
            start += len(batch)
        if len(parts) == 1:
            return parts[0]
        return np.concatenate([np.empty((0, *p.shape[1:]), bool), *parts])

    def probing_trials(self, design: Design, batch: int) -> Floats:
        """Return trials near the procedure's bounds, or else near the design's own."""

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
