"""A fit's bootstrap draws, and the samples of any functional that follow from them."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cipy._typing import Array, Parameters
from cipy.errors import CipyError, Note, check_choice, check_count, check_flag
from cipy.inference import multiplier
from cipy.inference.estimator import Estimator, Target
from cipy.inference.refit import draw_weights, refit
from cipy.numerics.newton import Status
from cipy.numerics.noise import Noise
from cipy.numerics.threads import one_thread

MAX_REPS = 100_000
KINDS = ("auto", "multiplier", "weighted", "empirical")


@dataclass(frozen=True, eq=False)
class Sample:
    """An array of estimates, with its bootstrap draws along a new first axis."""

    value: Array
    draws: Array | None = None
    refit: bool = False  #: refit draws can have outliers, so their spread is measured robustly
    dof: float = np.inf  #: one less than the number of clusters

    def map(self, function: Callable[[Array], Array]) -> "Sample":
        """Apply a function of the trailing axes to the estimate and to the draws."""
        draws = None if self.draws is None else function(self.draws)
        return replace(self, value=function(self.value), draws=draws)

    def flat(self) -> "Sample":
        """The same numbers as a vector."""
        return self.map(lambda a: a.reshape(*a.shape[: a.ndim - self.value.ndim], -1))

    def centred_at(self, value: Array) -> "Sample":
        """The same deviations around another estimate."""
        draws = None if self.draws is None else self.draws + (value - self.value)
        return replace(self, value=value, draws=draws)


@dataclass(frozen=True)
class Plan:
    """How to draw. ``reps`` is zero when inference is skipped."""

    kind: str
    reps: int
    seed: int
    n_jobs: int | None = None
    progress: bool | str = "auto"

    @classmethod
    def read(
        cls, estimator: Estimator, kind: Any, reps: Any, seed: Any, n_jobs: Any, progress: Any
    ) -> "Plan":
        """Check the user's arguments, and fill in the estimator's defaults."""
        if check_choice("bootstrap", kind, KINDS) == "auto":
            kind = "multiplier" if estimator.multiplier else "weighted"
        if kind == "multiplier" and not estimator.multiplier:
            raise CipyError(
                f"{estimator.title} has no multiplier bootstrap. Use bootstrap='weighted' or "
                "'empirical'."
            )
        default = 999 if kind == "multiplier" else estimator.refits
        reps = default if reps is None else check_count("reps", reps, 0, MAX_REPS)
        if reps == 1:
            raise CipyError("One draw has no spread. Use reps=0 to skip inference, or more draws.")
        if n_jobs is not None and check_count("n_jobs", n_jobs, -4096, 4096) == 0:
            raise CipyError(
                "n_jobs cannot be 0. Use 1 for this process alone, or -1 for all cores."
            )
        progress = progress if progress == "auto" else check_flag("progress", progress)
        return cls(kind, reps, check_count("seed", seed, 0, 2**63 - 1), n_jobs, progress)


@dataclass(frozen=True, eq=False)
class Draws:
    """What is kept of a bootstrap: enough to sample any functional later."""

    kind: str
    reps: int
    seed: int
    numbers: Array = field(default_factory=lambda: np.zeros(0, int))  #: the refits that succeeded
    solutions: Parameters = field(default_factory=dict)  #: theirs, stacked
    #: Draws of the estimator's eager functionals. The multiplier fills it on first use.
    ready: dict[str, Array] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()

    def sample(
        self, estimator: Estimator, parameters: Parameters, name: str, target: Target, *args: Any
    ) -> Sample:
        """A functional and its draws."""
        with one_thread():
            return self._sample(estimator, parameters, name, target, *args)

    def _sample(
        self, estimator: Estimator, parameters: Parameters, name: str, target: Target, *args: Any
    ) -> Sample:
        design = estimator.design
        value = estimator.evaluate(name, parameters, design.weights, target, *args)
        dof = np.inf if design.clusters is None else design.nunits - 1.0
        if not self.reps:
            return Sample(value, dof=dof)
        usual = name in estimator.eager or name == "leading_cdf"
        kept = usual and target is estimator.headline and not args
        if kept and name in self.ready:
            draws = self.ready[name]
        elif self.kind == "multiplier":
            influence = estimator.influence(name, parameters, target, *args)
            noise = multiplier.deviations(design, target, influence, self.reps, self.seed)
            draws = value + noise.reshape(-1, *value.shape)
        else:
            rows = range(len(self.numbers))
            draws = np.stack([self._redo(k, value, estimator, name, target, *args) for k in rows])
        if kept:
            self.ready[name] = draws
        if (disorder := estimator.disorder(name, parameters, target, *args)) is not None:
            draws = self._widened(draws, disorder / 4.0)
        return Sample(value, draws, self.kind != "multiplier", dof)

    def _widened(self, draws: Array, least: Array) -> Array:
        """Add noise to each curve where its draws spread less than ``least``.

        A weak instrument can leave the likelihood with two peaks, and send neighbouring thresholds
        to different ones. Draws around one peak do not see the other, but the fitted curve's fall
        does: a 95% interval is made at least as wide as that fall.
        """
        missing = np.sqrt(np.fmax(least**2 - draws.var(axis=0), 0.0))
        return draws + missing * Noise(self.seed, 4).normal(len(least), len(draws)).T[:, :, None]

    def _redo(self, k: int, like: Array, estimator: Estimator, name: str, *args: Any) -> Array:
        weights = draw_weights(estimator.design, self.kind, self.seed, int(self.numbers[k]))
        solution = {key: stacked[k] for key, stacked in self.solutions.items()}
        try:
            return estimator.evaluate(name, solution, weights, *args)
        except (CipyError, np.linalg.LinAlgError):  # intervals count and report undefined draws
            return np.full(like.shape, np.nan)


def run(estimator: Estimator, parameters: Parameters, plan: Plan) -> Draws:
    """Carry out a plan. Multiplier draws need no work until an estimand is asked for."""
    kind, reps, seed = plan.kind, plan.reps, plan.seed
    notes = []
    if 0 < reps < 50:
        notes.append(Note(f"{reps} draws give only rough intervals; use 199 or more.", "note"))
    if kind == "multiplier" or not reps:
        return Draws(kind, reps, seed, notes=tuple(notes))
    refits = refit(estimator, parameters, kind, reps, seed, plan.n_jobs, plan.progress)
    good = {k: outcome for k, outcome in enumerate(refits) if not isinstance(outcome, str)}
    if len(good) < reps:
        reason = Counter(r for r in refits if isinstance(r, str)).most_common(1)[0][0]
        message = f"{reps - len(good):,} of {reps:,} bootstrap draws failed"
        if len(good) < max(reps // 2, 2):
            raise CipyError(f"{message}: {reason} Try bootstrap='weighted', or reps=0.")
        notes.append(Note(f"{message} and are left out, so intervals may be too narrow: {reason}"))
    solutions, ready = (
        {key: np.stack([part[key] for part in parts]) for key in parts[0]}
        for parts in zip(*good.values(), strict=True)
    )
    stalled = np.zeros(len(good), dtype=bool)
    for key, status in solutions.items():
        if key.endswith(".status"):
            stalled |= (status == Status.FAILED).reshape(len(good), -1).any(axis=1)
    if stalled.any():
        notes.append(
            Note(
                f"In {stalled.sum():,} of {reps:,} bootstrap draws some threshold did not "
                "converge. They are kept, at the best values found.",
                "warning" if stalled.mean() > 0.05 else "note",
            )
        )
    return Draws(kind, reps, seed, np.array(list(good)), solutions, ready, tuple(notes))
