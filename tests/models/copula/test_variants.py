"""One-sided non-compliance, and the restrictions of appendix E."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr, ndtri

import cipy
from cipy.design.target import Target
from tests.support import unshipped

FORMULA, LEVELS = "y ~ d | z + x", [0.25, 0.5, 0.75]


@cache
def sample(n, shares, rho=((0.3, 0.3), (0.6, 0.6))):
    """``shares`` are treated at each instrument value; ``rho`` runs by level, then by value."""
    rng = np.random.default_rng(0)
    x, t, e = rng.standard_normal((3, n))
    z = np.searchsorted(ndtri(np.arange(1, len(shares)) / len(shares)), rng.normal(0.3 * x))
    d, r = t + 0.3 * x + ndtri(shares)[z] > 0, np.array(rho)[:, z]
    y0, y1 = 0.5 * x + [[0], [1]] + (r * t + np.sqrt(1 - r**2) * e) * [[1], [1.3]]
    columns = {"y": np.where(d, y1, y0), "d": 1 * d, "z": z, "x": x, "y0": y0, "y1": y1}
    return pd.DataFrame(columns)


def quantiles(rows, columns=("y0", "y1")):
    return rows[list(columns)].quantile(LEVELS).T.to_numpy().ravel()


def test_401k_reports_the_effect_on_the_treated_and_refuses_the_ate():
    data = cipy.datasets.load("k401ksubs")
    res = cipy.fit("nettfa ~ p401k | e401k", data, y_grid=20)
    wald = data.groupby("e401k")[["nettfa", "p401k"]].mean().diff().iloc[1]
    assert res.params["ATT"] == pytest.approx(wald["nettfa"] / wald["p401k"])
    assert "for the treated" in str(res.summary()) and res.plot().has_data()
    for call in (res.ate, res.qte, res.dte, res.cdf, res.asf, lambda: res.qsf(d=1)):
        with pytest.raises(cipy.IdentificationError, match="population='treated'"):
            call()
    for call in (res.mte, res.dependence, lambda: res.ate(population="untreated")):
        with pytest.raises(cipy.IdentificationError, match="one-sided"):
            call()
    assert res.asf(0).values[0] == pytest.approx(data.nettfa[data.e401k == 0].mean())
    untreated = res.asf(0, population="untreated").values[0]
    assert untreated == pytest.approx(data.nettfa[data.p401k == 0].mean())


@pytest.mark.parametrize(("shares", "level"), [((0, 0.6), 1), ((0.4, 1), 0), ((0, 0, 0.6), 1)])
def test_one_sided_fits_recover_the_truth_in_either_direction(shares, level):
    data = sample(30_000, shares, ((0.3,) * 3, (0.6,) * 3))
    res, own = cipy.fit(FORMULA, data, y_grid=25, reps=0), data[data.d == level]
    who = {"population": "treated" if level else "untreated"}
    assert_allclose(res.qsf(LEVELS, **who).values, quantiles(own), atol=0.07)
    assert_allclose(
        res.qsf(LEVELS, 1 - level).values, quantiles(data, [f"y{1 - level}"]), atol=0.04
    )
    older, near = own[own.x > 0], own[abs(own.x - 0.5) < 0.25]
    assert_allclose(res.asf(where="x > 0", **who).values, older[["y0", "y1"]].mean(), atol=0.06)
    assert_allclose(res.qsf(LEVELS, at={"x": 0.5}, **who).values, quantiles(near), atol=0.12)


def test_a_forcing_value_leaves_everything_identified_if_two_others_do_not_force():
    data = sample(3000, (0, 0.3, 0.7), ((0.3,) * 3, (0.6,) * 3))
    with pytest.warns(cipy.CipyWarning, match="does not vary at z = 0"):
        cipy.fit(FORMULA, data, y_grid=12, reps=0, estimator="paper")
    for formula in (FORMULA, "y ~ d | C(z) + x"):
        low, high = cipy.fit(formula, data, y_grid=25).conf_int(0.01).loc["ATE"]
        assert low < 1.0 < high < low + 1.0
    assert "ATT" in cipy.fit(FORMULA, data, y_grid=12, invariant_at=(0, 2), reps=0).params


@pytest.mark.parametrize("bootstrap", ["multiplier", "weighted"])
def test_a_few_always_takers_give_a_warning_and_wider_intervals(bootstrap):
    options = {"y_grid": 12, "bootstrap": bootstrap, "reps": 60, "n_jobs": 1}
    with pytest.warns(cipy.WeakIdentificationWarning, match="nearly one-sided"):
        res = cipy.fit(FORMULA, sample(2000, (0.005, 0.6)), **options)
    treated = res.ate(population="treated").to_frame()
    assert res.bse["ATE"] > 1.5 * treated["std_err"][0]
    assert abs(res.params["ATE"] - 1.0) < 2.58 * res.bse["ATE"]


def test_nearly_full_compliance_is_not_called_one_sided():
    res = cipy.fit(FORMULA, sample(2000, (0.03, 0.97)), y_grid=12, reps=0)
    assert not any("one-sided" in text for text in res.warnings)


def test_jtpa_is_nearly_one_sided():
    data, formula = unshipped("jtpa"), "income ~ treatment | instrument"
    with pytest.warns(cipy.WeakIdentificationWarning, match="only 54 of"):
        res = cipy.fit(formula, data)
    linear, treated = cipy.fit(formula, data, method="2sls"), res.ate(population="treated")
    assert np.isfinite(res.conf_int()).all(axis=None) and res.bse["ATE"] > linear.bse["ATE"]
    low, high = treated.to_frame().loc[0, ["ci_lower", "ci_upper"]]
    assert 0.0 < low < linear.params["ATE"] < high  # 2% of the treated are not compliers


def test_the_treatment_restriction_recovers_what_invariance_in_the_instrument_misses():
    data = sample(20_000, (0.25, 0.75), ((0.1, 0.6),) * 2)
    res = cipy.fit(FORMULA, data, restriction="treatment", y_grid=20, reps=0)
    assert_allclose(res.qsf(LEVELS).values, quantiles(data), atol=0.07)
    treated = res.qsf(LEVELS, population="treated").values
    assert_allclose(treated, quantiles(data[data.d == 1]), atol=0.1)
    assert_allclose([res.dependence(0.5, 1, z=z).values[0] for z in (0, 1)], [0.1, 0.6], atol=0.07)
    late = cipy.fit(FORMULA, data, method="late", y_grid=20, reps=0).cdf(0.5).values
    assert_allclose(res.cdf(0.5, population="compliers").values, late, atol=0.02)
    usual = cipy.fit(FORMULA, data, y_grid=20, reps=0)
    assert np.abs(usual.qsf(LEVELS).values - quantiles(data)).max() > 0.2


def test_the_outcome_restriction_recovers_the_truth_from_population_shares():
    """Each row is a cell of the population, weighted by its probability."""
    rho, cut, step = np.array([[0.7, 0.5], [0.5, 0.7]]), [0.6, -0.6], 0.05
    y = np.arange(-100, 101) * step
    d, z, y = (column.ravel() for column in np.meshgrid([0, 1], [0, 1], y))
    index = (rho[d, z] * y - np.take(cut, z)) / np.sqrt(1 - rho[d, z] ** 2)
    weights = np.exp(-(y**2) / 2) * ndtr((2 * d - 1) * index)
    data = pd.DataFrame({"y": y + d, "d": d, "z": z, "w": weights}).round({"y": 6})
    options = {"weights": "w", "penalty": 0, "y_grid": [0.0, 1.0], "reps": 0}
    res = cipy.fit("y ~ d | z", data, restriction="outcome", **options)
    assert_allclose([res.dependence(0.0, z=z).values for z in (0, 1)], rho.T, atol=0.02)
    assert_allclose(ndtri(res.cdf().values), np.array([0, 1, -1, 0]) + step / 2, atol=0.02)


def test_the_outcome_restriction_warns_near_zero_and_refuses_the_exogeneity_test():
    data = sample(1500, (0.3, 0.7), ((0.0, 0.0),) * 2)
    with pytest.warns(cipy.WeakIdentificationWarning, match="near zero"):
        res = cipy.fit(FORMULA, data, restriction="outcome", y_grid=12)
    assert res.bse["ATE"] > 1.5 * cipy.fit(FORMULA, data, y_grid=12).bse["ATE"]
    calls = res.test_exogeneity, res.test_overidentification, res.mte
    for call in (*calls, lambda: res.dependence(marginal=True)):
        with pytest.raises(cipy.IdentificationError, match="restriction="):
            call()


@pytest.mark.parametrize(
    ("shares", "options", "population"),
    [
        ((0.3, 0.7), {"method": "late"}, "compliers"),
        ((0.3, 0.7), {"method": "exogenous"}, "treated"),
        ((0, 0.6), {}, "treated"),
        ((0.4, 1), {}, "untreated"),
        ((0.2, 0.8), {"restriction": "treatment"}, "compliers"),
        ((0.2, 0.8), {"restriction": "outcome"}, "all"),
    ],
)
def test_influence_functions_match_a_change_of_weights(shares, options, population):
    class Centred:
        """Noise that leaves the penalty's centre where it is."""

        normal = staticmethod(lambda *shape: np.zeros(shape))

    data = sample(6000, shares, ((0.3, 0.5),) * 2)
    res = cipy.fit(FORMULA, data, y_grid=[0.0, 1.0], reps=0, **options)
    estimator, start, target = res._estimator, res._fit.parameters, Target(population, res._design)
    rows = estimator.cdf().influence(start, target).rows(np.arange(len(data)))
    for column in rows.T:
        tilt = 0.02 * column / np.abs(column).max()
        up, down = (
            estimator.cdf().value(estimator.solve(w, start, Centred), w, target).ravel()
            for w in (1 + tilt, 1 - tilt)
        )
        # Expected information stands in for the observed, so they agree to sampling error.
        assert_allclose((up - down) / 2, tilt @ rows, atol=0.06 * tilt @ column)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ y0 | z", {"restriction": "outcome"}, "needs a binary treatment"),
        ("I(y > 0) ~ d | z", {"restriction": "outcome"}, "fewer than three"),
        (FORMULA, {"restriction": "treatment", "invariant_at": (0, 1)}, "Leave one"),
        (FORMULA, {"restriction": "outcome", "copula": "frank"}, "only the Gaussian"),
        (FORMULA, {"restriction": "outcomes"}, "Did you mean 'outcome'"),
    ],
)
def test_restrictions_that_do_not_apply_are_refused(formula, options, message):
    with pytest.raises(cipy.CipyError, match=message):
        cipy.fit(formula, sample(1500, (0.3, 0.7)), **options)
