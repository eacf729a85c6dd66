"""How the instrument moves the treatment: a linear regression, and the whole distribution."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cipy._typing import Array
from cipy.design.design import Design
from cipy.design.target import Target
from cipy.errors import Note, listing
from cipy.estimation.averages import Average, AverageEstimator, averaged
from cipy.estimation.estimator import Check
from cipy.estimation.regressions import Probit, normal_average
from cipy.numerics.linear import orthonormaliser, weighted_quantile

#: The usual rule of thumb for the first-stage F statistic.
WEAK_F = 10.0


class LinearStage(NamedTuple):
    """The instruments' coefficients in a least-squares regression, with robust errors."""

    coefficients: Array
    std_err: Array
    statistic: float  #: the F statistic of all of them


def linear_stages(design: Design, responses: Iterable[Array]) -> list[LinearStage]:
    """Regress each response on the covariates and the instruments."""
    matrix, weights, count = design.exogenous(), design.weights, design.nobs
    transform = orthonormaliser(matrix, weights)
    own = slice(design.x.shape[1], None)
    matrix, correction = matrix @ transform, design.sampling.small_sample_factor(matrix.shape[1])
    stages = []
    for response in responses:
        slopes = (weights * response) @ matrix / count
        scores = matrix[:, own] * (weights * (response - matrix @ slopes) / count)[:, None]
        variance, back = correction * design.sampling.covariance(scores), transform[own, own]
        wald = slopes[own] @ np.linalg.pinv(variance, hermitian=True) @ slopes[own]
        errors = np.sqrt(np.abs(np.diag(back @ variance @ back.T)))
        stages.append(LinearStage(back @ slopes[own], errors, float(wald / len(back))))
    return stages


def conditional_strengths(design: Design) -> Array:
    """Sanderson and Windmeijer's F: what moves each treatment term, beyond what moves the rest."""
    terms, exogenous = design.treatment_terms.matrix(), design.exogenous()
    instruments = exogenous @ orthonormaliser(exogenous, design.weights)[:, design.x.shape[1] :]
    moved, rests = (instruments.T * design.weights) @ terms, []
    for own in np.eye(terms.shape[1], dtype=bool):
        others = np.linalg.lstsq(moved[:, ~own], moved[:, own], rcond=None)[0]
        rests.append((terms[:, own] - terms[:, ~own] @ others)[:, 0])
    statistics = np.array([stage.statistic for stage in linear_stages(design, rests)])
    return statistics * len(moved) / (len(moved) - len(rests) + 1)


def weakness_check(
    name: str, statistic: float, measure: str, message: str, scope: str = ""
) -> Check:
    """An F statistic against the rule of thumb. ``message`` is the warning if it falls short."""
    problem = Note(message, "weak") if statistic < WEAK_F else None
    return Check(name, statistic, f"{measure}; want over {WEAK_F:g}", problem, scope)


def strength_check(design: Design) -> Check:
    """The first-stage F statistic, with a warning if it is low."""
    statistic = linear_stages(design, [design.d])[0].statistic
    message = (
        f"The instrument {listing(design.instruments)} barely moves {design.treatment.name} "
        f"(first-stage F = {statistic:.1f}, under {WEAK_F:g}). Estimates may be far off, and "
        "intervals too narrow."
    )
    measure = "robust F of the instruments in a linear first stage"
    return weakness_check("first-stage F", statistic, measure, message)


def instrument_pull(design: Design) -> Array:
    """How far each row's instruments move the treatment, at the average covariates."""
    block = design.instrument_terms
    average = (design.weights @ block.modifier / design.nobs)[block.pairs[:, 1]]
    slopes = linear_stages(design, [design.d])[0].coefficients
    return block.base[:, block.pairs[:, 0]] @ (slopes * average)


def instrument_rows(design: Design) -> Array:
    """A row for each value of a discrete instrument; else for a low, middle and high value."""
    if design.instrument_values is not None:
        return design.instrument_values.first
    only = design.instruments.iloc[:, 0]
    single = design.instruments.shape[1] == 1 and only.dtype == np.float64
    key = only.to_numpy() if single else instrument_pull(design)
    chosen = np.unique(weighted_quantile(key, np.array([0.1, 0.5, 0.9]), design.weights))
    return np.array([np.argmax(key == value) for value in chosen])


class TreatmentDistribution(AverageEstimator):
    """P(D <= dose) with the instrument set to each value, averaged over the covariates."""

    title = "First stage"

    def __init__(self, design: Design, doses: Array) -> None:
        super().__init__(design, doses[:-1] if design.treatment.discrete else doses, doses)
        self.rows, values = instrument_rows(design), design.instrument_values
        self.bases, block = design.instrument_terms.base[self.rows], design.instrument_terms
        if values is not None and block.plain:  # dummies show the data, not a line through it
            self.bases = np.eye(len(self.rows))[:, 1:]
            block = block.with_base(self.bases[values.codes], [str(row) for row in self.rows[1:]])
        self.expanded = replace(design, instrument_terms=block)
        names, matrix = design.x_names + block.names, self.expanded.exogenous
        self.probit = Probit("treatment", design, matrix, names, design.d, self.thresholds)
        self.regressions = [self.probit]

    @averaged
    def cdf(self, target: Target) -> list[Average]:
        """Instrument values by doses."""
        matrices = [partial(self.expanded.exogenous, base=base) for base in self.bases]
        return [normal_average(self.probit.index(matrix)) for matrix in matrices]
