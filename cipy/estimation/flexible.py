"""Terms that the formula leaves out and the data call for: curves in the covariates, and steps
and bends in a numeric instrument.

A curve that a selection model misses is read as selection, and a first stage that misses a step
gives the wrong ranks. Terms are chosen once, on the full sample, and every draw keeps them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from cipy._typing import Array
from cipy.design.design import Design
from cipy.formula.matrices import level_name
from cipy.numerics.linear import Basis, blocks, value_codes, weighted_quantile

#: The ridge on each added orthonormal column. It matters only where the rows say little.
CURVE_RIDGE = 2.0

_KNOT_LEVELS = np.array([0.05, 0.275, 0.5, 0.725, 0.95])
#: A column is added only if this much of its spread is new.
_NOVELTY = 0.1
#: Score statistics that chance passes about once in 5,000 times: for a curve, and the best step.
_CLEAR_CURVE, _CLEAR_STEP = 20.0, 20.0
#: A curve must also explain this share of what is left, which keeps large fits small.
_WORTHWHILE = 5e-4
_ROWS_PER_COLUMN = 15
_MAX_STEPS, _MAX_BINS = 8, 400


def normal_scores(values: Array, weights: Array) -> Array:
    """The normal score of the middle of each value's range of ranks."""
    codes = value_codes(values)[1]
    mass = np.bincount(codes, weights) / weights.sum()
    return ndtri(np.cumsum(mass) - mass / 2.0)[codes]


def spline_knots(values: Array, weights: Array) -> Array:
    """Knots for ``natural_spline``. They mirror when the values do."""
    # The levels are symmetric, so the ends of each one's range of quantiles mirror each other.
    ends = weighted_quantile(values, np.r_[_KNOT_LEVELS, _KNOT_LEVELS + 2e-10], weights)
    knots = ends.reshape(2, -1).mean(axis=0)
    return knots[np.diff(knots, prepend=-np.inf) > 1e-6 * np.ptp(knots)]


def natural_spline(values: Array, knots: Array) -> Array:
    """The terms beyond a line of a cubic spline that is straight outside its knots."""
    if len(knots) < 3:
        return np.empty((len(values), 0))
    values, knots = (values - knots[0]) / np.ptp(knots), (knots - knots[0]) / np.ptp(knots)
    inside, starts = np.minimum(values, 1.0), knots[:-1, None]
    gaps = np.maximum(inside - starts, 0.0)
    terms = gaps * gaps * (gaps + 3.0 * (values - inside)) / (1.0 - starts)
    return (terms[:-1] - terms[-1]).T


def _spline_matrix(values: Array, knots: Array) -> Array:
    return np.vstack([np.ones(len(values)), values, natural_spline(values, knots).T]).T


def net_of(columns: Array, basis: Array, weights: Array) -> Array:
    """What orthonormal columns leave of others."""
    return columns - basis @ ((columns.T * (weights / weights.sum())) @ basis).T


def novel_part(columns: Array, basis: Array, weights: Array) -> Array:
    """The combinations of some orthonormal columns that ``basis`` does not all but explain."""
    rest = net_of(columns, basis, weights)
    sizes, axes = np.linalg.eigh((rest.T * (weights / weights.sum())) @ rest)
    return np.eye(len(sizes)) if (sizes > _NOVELTY**2).all() else axes[:, sizes > _NOVELTY**2]


def curve_shape(values: Array, knots: Array, weights: Array) -> Array:
    """The map from a constant, the values and their spline to orthonormal terms beyond a line."""
    return Basis(_spline_matrix(values, knots), weights).transform[:, 2:]


def score_statistic(design: Design, columns: Array, residuals: Array) -> float:
    """The robust chi-squared statistic for: some net columns do not predict the residuals."""
    scores = columns * (design.weights * residuals)[:, None]
    total = scores.sum(axis=0)
    return float(total @ np.linalg.pinv(design.sampling.covariance(scores), hermitian=True) @ total)


class Curve(NamedTuple):
    """A natural spline in one linear combination of the columns before it."""

    name: str
    direction: Array
    knots: Array
    shape: Array  #: as in ``curve_shape``
    projection: Array  #: on the columns before it, which is taken away

    def columns(self, before: Array) -> Array:
        """Its terms, which those before it leave unexplained in the fitted rows."""
        values = before @ self.direction
        return _spline_matrix(values, self.knots) @ self.shape - before @ self.projection


class _Growing:
    """Covariates, with the curves added so far, and their orthonormal coordinates."""

    def __init__(self, design: Design) -> None:
        self.design, self.matrix, self.curves = design, design.x, list[Curve]()
        self._rebase()

    def _rebase(self) -> None:
        self.transform = Basis(self.matrix, self.design.weights).transform
        self.basis = self.matrix @ self.transform

    def coefficients(self, response: Array) -> Array:
        weights = self.design.weights
        return self.transform @ ((response.T * (weights / weights.sum())) @ self.basis).T

    def curve(self, name: str, direction: Array) -> Curve:
        weights, values = self.design.weights, self.matrix @ direction
        knots = spline_knots(values, weights)
        shape = curve_shape(values, knots, weights)
        curve = Curve(name, direction, knots, shape, np.zeros((len(direction), shape.shape[1])))
        columns = curve.columns(self.matrix)
        novel = novel_part(columns, self.basis, weights)
        return curve._replace(shape=shape @ novel, projection=self.coefficients(columns @ novel))

    def add(self, curve: Curve) -> None:
        if curve.shape.shape[1]:
            self.curves.append(curve)
            self.matrix = np.hstack([self.matrix, curve.columns(self.matrix)])
            self._rebase()

    def may_curve(self, values: Array, residuals: Array) -> bool:
        """A quick screen: whether a spline in some values comes near explaining any residuals."""
        weights = self.design.weights
        spline = np.ascontiguousarray(natural_spline(values, spline_knots(values, weights)).T)
        weighted = spline * weights
        crossed, totals = weighted @ self.basis, weighted @ residuals
        gram = weighted @ spline.T - crossed @ crossed.T / weights.sum()
        explained = np.sum(totals * (np.linalg.pinv(gram, 1e-12, True) @ totals), axis=0)
        least = max(_WORTHWHILE, _CLEAR_CURVE / 3.0 / len(values))
        return bool((explained > least * (weights @ residuals**2)).any())

    def evidence(self, curve: Curve, responses: Array, residuals: Array) -> float:
        """The strongest evidence, among the responses, of a curve that matters."""
        weights, columns = self.design.weights, curve.columns(self.matrix)
        if not columns.size:
            return 0.0
        totals = (columns.T * weights) @ residuals
        explained = np.sum(
            totals * np.linalg.solve((columns.T * weights) @ columns, totals), axis=0
        )
        left = weights @ residuals**2
        worthwhile = (explained > _WORTHWHILE * left) & (left > 1e-12 * (weights @ responses**2))
        statistics = (score_statistic(self.design, columns, own) for own in residuals.T[worthwhile])
        return max(statistics, default=0.0)


def choose_curves(design: Design, selected: Array, rows: int, *, always: bool) -> list[Curve]:
    """Curves in single covariates, and one in the covariates' prediction of ``selected``.

    The last is the direction in which a missed curve does most harm; ``always`` adds it without
    evidence. ``rows`` is how many the smallest equation has.
    """
    if design.x.shape[1] == 1:
        return []
    weights, growing, block = design.weights, _Growing(design), design.instrument_terms
    net = net_of(block.matrix(), growing.basis, weights)
    pull = (
        block.matrix()
        @ np.linalg.lstsq((net.T * weights) @ net, (weights * selected) @ net, None)[0]
    )
    scores = [normal_scores(values, weights) for values in (design.y, design.d)]
    responses = np.column_stack([*scores, selected, pull])

    def room() -> bool:
        return rows >= _ROWS_PER_COLUMN * (growing.matrix.shape[1] - design.x.shape[1] + 6)

    residuals = net_of(responses, growing.basis, weights)
    for j, name in enumerate(design.x_names[1:], 1):
        column = np.ascontiguousarray(design.x[:, j])
        varied = ((column != column.min()) & (column != column.max())).any()
        if room() and varied and growing.may_curve(column, residuals):
            curve = growing.curve(name, np.eye(1, growing.matrix.shape[1], j)[0])
            if growing.evidence(curve, responses, residuals) > _CLEAR_CURVE:
                growing.add(curve)
                residuals = net_of(responses, growing.basis, weights)
    if room():
        curve = growing.curve("the covariates' index", growing.coefficients(selected))
        if always or growing.evidence(curve, responses, residuals) > _CLEAR_CURVE:
            growing.add(curve)
    return growing.curves


class Step(NamedTuple):
    """A term in one numeric instrument."""

    instrument: str
    kind: str  #: "step" past the value, "bend" at it, or "heap" on it
    value: float

    def at(self, values: Array) -> Array:
        """The term at some values of the instrument."""
        if self.kind == "bend":
            return np.maximum(values - self.value, 0.0)
        return 1.0 * (values > self.value if self.kind == "step" else values == self.value)

    @property
    def name(self) -> str:
        """Such as "z > 4"."""
        value = level_name(float(f"{self.value:.6g}"))
        forms = {"step": "{} > {}", "bend": "max({} - {}, 0)", "heap": "{} == {}"}
        return forms[self.kind].format(self.instrument, value)


def _best_step(design: Design, name: str, basis: Array, residuals: Array) -> Step | None:
    """The term that would explain most of the residuals, searched over bins of the instrument."""
    values, weights = design.instruments[name].to_numpy(), design.weights
    ends = np.unique(weighted_quantile(values, np.arange(1, _MAX_BINS + 1) / _MAX_BINS, weights))
    bins = np.minimum(np.searchsorted(ends, values), len(ends) - 1)
    mass = np.bincount(bins, weights)
    centres = np.bincount(bins, weights * values) / mass
    whole = np.bincount(bins, values != ends[bins]) == 0
    steps = [Step(name, kind, float(end)) for kind in ("step", "bend") for end in ends[:-1]]
    steps += [Step(name, "heap", float(end)) for end in ends[whole]]
    terms = np.array([step.at(np.where(whole, ends, centres)) for step in steps])
    crossed = terms @ np.column_stack([np.bincount(bins, weights * own) for own in basis.T])
    squares = terms**2 @ mass
    left = squares - np.sum(crossed**2, axis=1) / weights.sum()
    rows = (terms > 0.0) @ np.bincount(bins)
    usable = (left > 1e-4 * squares) & (
        np.minimum(rows, len(values) - rows) >= 2 * _ROWS_PER_COLUMN
    )
    if not usable.any():
        return None
    gains = (terms @ np.bincount(bins, weights * residuals)) ** 2 / np.where(usable, left, np.inf)
    # Terms that span the same columns tie but for rounding, and the first is the plainest.
    return steps[int(np.argmax(gains >= (1.0 - 1e-6) * gains.max()))]


def choose_steps(design: Design) -> list[Step]:
    """Add terms in each numeric instrument while they clearly move the treatment."""
    numeric = [
        str(name)
        for name, column in design.instruments.items()
        if column.dtype == np.float64
        and ((column != column.min()) & (column != column.max())).any()
    ]
    chosen: list[Step] = []
    if not numeric:
        return chosen
    weights, matrix = design.weights, design.exogenous()
    response = normal_scores(design.d, weights)
    for name in numeric:
        while len(chosen) < _MAX_STEPS:
            basis = matrix @ Basis(matrix, weights).transform
            residuals = net_of(response, basis, weights)
            if (step := _best_step(design, name, basis, residuals)) is None:
                break
            column = step.at(design.instruments[name].to_numpy())[:, None]
            if score_statistic(design, net_of(column, basis, weights), residuals) < _CLEAR_STEP:
                break
            chosen.append(step)
            matrix = np.hstack([matrix, column])
    return chosen


@dataclass(frozen=True, eq=False)
class AddedTerms:
    """Curves and steps. Calling it gives a design that has them as terms of its own."""

    curves: Sequence[Curve] = ()
    steps: Sequence[Step] = ()

    @classmethod
    def choose(cls, design: Design, rows: int, *, always: bool = True) -> "AddedTerms":
        """The terms for a model of selection into the treatment."""
        design = design.sampled()
        selected = normal_scores(design.d, design.weights)
        curves = choose_curves(design, selected, rows, always=always)
        return cls(curves, choose_steps(cls(curves).with_curves(design)))

    @property
    def width(self) -> int:
        """The number of covariate columns added."""
        return sum(curve.shape.shape[1] for curve in self.curves)

    def with_curves(self, design: Design) -> Design:
        """The design, or one with covariates moved by ``at=``, with the curves as covariates."""
        if not self.curves:
            return design
        names, terms = list(design.x_names), list(design.x_terms)
        x = np.empty((len(design.x), len(names) + self.width))
        x[:, : len(names)] = design.x
        for curve in self.curves:
            done, count = len(names), curve.shape.shape[1]
            for rows in blocks(len(x), 8192):
                x[rows, done : done + count] = curve.columns(x[rows, :done])
            names += [f"curve in {curve.name}[{k + 1}]" for k in range(count)]
            terms += [f"curve in {curve.name}"] * count
        return replace(design, x=x, x_names=tuple(names), x_terms=tuple(terms))

    def with_steps(self, design: Design) -> Design:
        """The design with the steps as terms of the instrument."""
        if not self.steps:
            return design
        block, count = design.instrument_terms, design.instrument_terms.base.shape[1]
        columns = [step.at(design.instruments[step.instrument].to_numpy()) for step in self.steps]
        block = replace(
            block,
            base=np.column_stack([block.base, *columns]),
            pairs=np.vstack([block.pairs, [(count + k, 0) for k in range(len(columns))]]),
            names=(*block.names, *(step.name for step in self.steps)),
        )
        return replace(design, instrument_terms=block)

    def __call__(self, design: Design) -> Design:
        """The design with both."""
        return self.with_curves(self.with_steps(design))

    def described(self) -> Iterator[tuple[str, str]]:
        """A line for the summary, if any term is added."""
        curves = ", ".join(curve.name for curve in self.curves)
        parts = [f"a curve in {curves}"] * bool(curves) + [step.name for step in self.steps]
        if parts:
            yield "Adds", "; ".join(parts)

    def stored(self) -> dict[str, Any]:
        """Plain values, from which ``restore`` makes the same terms."""
        parts: dict[str, Sequence[Any]] = {"curves": self.curves, "steps": self.steps}
        return {name: [term._asdict() for term in terms] for name, terms in parts.items()}

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "AddedTerms":
        """The inverse of ``stored``."""
        curves = [Curve(**fields) for fields in stored["curves"]]
        return cls(curves, [Step(**fields) for fields in stored["steps"]])
