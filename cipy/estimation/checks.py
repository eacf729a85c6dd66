"""Checks that several estimators share."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cipy._typing import Array, Parameters
from cipy.design.design import Design
from cipy.design.target import Target, mentions
from cipy.errors import Note, check_choice, check_number, listing
from cipy.estimation.estimator import Check
from cipy.estimation.grids import TIED_ROWS
from cipy.formula.matrices import value_text
from cipy.numerics.newton import Status

#: The largest of some dozen related t statistics passes this about once in a thousand times.
_CHANCE = 3.8
_FILLED_ROWS, _FILLED_CLUSTERS = 20, 4

_STATUS_CHECKS = {
    Status.FAILED: (
        "fits that did not converge",
        0.0,
        "did not converge, and are kept at the best values found. Try fewer covariates.",
    ),
    Status.SEPARATED: (
        "fits with separation",
        0.1,
        "have a covariate that separates the response or does not vary, as rare dummies do in "
        "the tails. A slight ridge keeps them finite.",
    ),
    Status.BOUNDARY: (
        "fits with extreme dependence",
        0.0,
        "ran to nearly perfect dependence, where standard errors mean little. Use a penalty "
        "above zero, or a stronger instrument.",
    ),
}


def largest_tie(values: Array, weights: Array) -> tuple[float, float]:
    """The commonest of the values that several rows take, and its share of the sample."""
    distinct, codes = np.unique(values, return_inverse=True)
    mass = np.where(np.bincount(codes) >= TIED_ROWS, np.bincount(codes, weights), 0.0)
    return float(distinct[mass.argmax()]), float(mass.max() / weights.sum())


def status_checks(parameters: Parameters) -> Iterator[Check]:
    """Count the thresholds whose fit did not end in the ordinary way."""
    codes = np.concatenate([np.ravel(v) for k, v in parameters.items() if k.endswith(".status")])
    for status, (name, tolerated, message) in _STATUS_CHECKS.items():
        count = int(np.sum(codes == status))
        if count or status != Status.BOUNDARY:
            problem = Note(f"{count:,} of {len(codes):,} threshold fits {message}")
            wanted = f"under {tolerated:.0%}, as in the far tails" if tolerated else "none"
            failed = count > tolerated * len(codes)
            yield Check(
                name, count, f"of {len(codes):,}; want {wanted}", problem if failed else None
            )


def variation_check(design: Design, groups: dict[str, Array]) -> Check:
    """Covariates that are constant within a group of rows that is fitted on its own."""
    constants = [
        f"{design.x_names[j]} where {label}"
        for label, rows in groups.items()
        for own in [np.arange(design.nobs)[rows]]
        for j in np.flatnonzero(np.ptp(design.x[own[:1000]], axis=0) == 0.0)[1:]
        if np.ptp(design.x[own, j]) == 0.0
    ]
    problem = Note(
        f"A covariate is constant in one arm: {listing(constants)}. Outcomes at its other values "
        "are extrapolated, and the intervals leave that out. Merge rare levels, or drop those rows."
    )
    detail = "covariates that do not vary within a treatment level; want none"
    return Check("constant covariates", len(constants), detail, problem if constants else None)


def well_filled(design: Design, rows: Array) -> bool:
    """Whether the rows at one value of the instrument are enough to rest a comparison on."""
    weights = design.weights[rows]
    return bool(weights.sum() ** 2 / (weights @ weights) >= _FILLED_ROWS)


def thin_value_check(design: Design, groups: Sequence[Array]) -> Check:
    """Compliers move between two groups of instrument values, which both need rows."""
    thin = [
        rows
        for rows in groups
        if not well_filled(design, rows) or design.sampling.clusters_among(rows) < _FILLED_CLUSTERS
    ]
    problem, detail = None, f"rows at the thinner of the compared values; want {_FILLED_ROWS}"
    if thin:
        value, clusters = (
            design.instrument_label(int(thin[0].argmax())),
            design.sampling.clusters_among(thin[0]),
        )
        problem = Note(
            f"Effects for compliers rest on {listing(design.instruments)} = {value_text(value)}, "
            f"which has only {thin[0].sum():,} rows"
            f"{f' in {clusters:,} clusters' * bool(np.isfinite(clusters))}. They may be far off, "
            "and intervals too narrow. Merge that value with a neighbour, or compare others.",
            "weak",
        )
    return Check("thin instrument value", min(rows.sum() for rows in groups), detail, problem)


def equal_effect_remarks(design: Design, target: Target) -> list[str]:
    """For a model whose effect varies only through the formula's interactions: the subgroup's
    covariates that have none, and the terms that would free them."""
    crossed = " ".join(design.treatment_terms.modifier_names[1:])
    fixed = [name for name in target.named_columns() if not mentions(crossed, name)]
    if not fixed:
        return []
    term = next((own for own in design.x_terms if own == f"C({fixed[0]})"), fixed[0])
    return [
        f"This model makes the effect the same at every value of {listing(fixed)}, so equal "
        f"effects are no finding. To let them differ, add {design.treatment.name}:{term} to the "
        f"treatment's terms and {design.instruments.columns[0]}:{term} to the instrument's."
    ]


def rearrangement_check(change: float) -> Check:
    """Report how far sorting moved a fitted distribution function."""
    problem = Note(f"Making the distributions monotone moved one by {change:.2f}.", "note")
    detail = "largest change in a distribution function from making it monotone; want under 0.05"
    return Check("rearrangement", change, detail, problem if change > 0.05 else None)


def read_estimator(estimator: Any, penalty: Any) -> tuple[bool, float]:
    """Whether ``estimator=`` asks for the robust one, and the checked ``penalty=``."""
    penalty = check_number("penalty", penalty, 0.0, 1e12)
    if estimator is None:
        return penalty > 0.0, penalty
    return check_choice("estimator", estimator, ["robust", "paper"]) == "robust", penalty


def approach(robust: bool) -> str:
    """The summary's line on ``estimator=``."""
    if robust:
        return "robust, which learns the dependence from the instrument alone"
    return "the paper's, which also learns the dependence from the covariates' linear index"


def disagreement_check(statistic: float) -> Check:
    """The largest gap between the paper's estimator and the robust one, in standard errors."""
    problem = Note(
        f"estimator='paper' and estimator='robust' differ by {statistic:.1f} standard errors. The "
        "paper's estimator reads any curve that its linear index misses as selection, and is then "
        "both biased and too sure. Use estimator='robust'."
    )
    detail = f"largest gap between the two, in its standard errors; want under {_CHANCE:g}"
    return Check(
        "agreement with robust", statistic, detail, problem if statistic > _CHANCE else None
    )


def ties_note(design: Design, allows_levels: bool = False) -> Note | None:
    """A warning for a heap in a treatment that a method takes to be continuous."""
    treatment = design.treatment
    if treatment.discrete or (allows_levels and treatment.kind == "ordered"):
        return None
    values, counts = np.unique(design.d, return_counts=True)
    first = int(treatment.kind == "censored")
    top = first + int(counts[first:].argmax())
    if (share := counts[top] / design.nobs) < 0.1:
        return None
    mend = "The method assumes none. The default method allows them."
    if allows_levels:
        mend = "Their ranks are known only to a range, so results there lean on the other doses."
    return Note(
        f"{treatment.name} is treated as {treatment.form}, but has heavy ties: {share:.0%} of rows "
        f"equal {values[top]:g}. {mend}"
    )
