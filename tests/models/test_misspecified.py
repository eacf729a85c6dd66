"""Valid instruments, on designs that a linear index gets wrong."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtr

import cipy

FORMULA = "y ~ d | z + x"


def draws(n, seed=0):
    """A generator, a covariate, a coin flip, the selection rank's score and the outcome's error."""
    rng = np.random.default_rng(seed)
    x, v, e = rng.standard_normal((3, n))
    return rng, x, rng.integers(2, size=n), v, 0.5 * v + 0.85 * e


def table(y, d, z, x):
    return pd.DataFrame({"y": y, "d": d, "z": z, "x": x})


def covers(estimate, truth, width):
    """The 99% intervals hold the truth, and are not so wide that they must."""
    frame = estimate.to_frame(0.01)
    assert (frame["ci_lower"] < truth).all() and (truth < frame["ci_upper"]).all(), frame
    assert (frame["std_err"] < width).all(), frame


def bent(shape, treatment="binary", n=16_000):
    _, x, z, v, u = draws(n)
    index = 0.9 * (z - 0.5) + 0.8 * x + v + (shape == "first stage") * 0.5 * (np.abs(x) - 0.8)
    d = {
        "binary": 1 * (index > 0),
        "ordered": np.digitize(index, [-0.6, 0.6]),
        "censored": np.maximum(index, -0.5),
        "continuous": index,
        "skewed": np.exp(0.5 * index),
        "scaled": (5 + 0.3 * x + v) * (1 + 0.3 * z),
    }[treatment]
    rest = {"curve": u + np.abs(x) * 1.2, "spread": u * (1 + ndtr(2 * x))}.get(shape, u)
    return table(d + 0.3 * x + rest, d, z, x)


@pytest.mark.parametrize(
    ("shape", "treatment"),
    [
        *[("curve", kind) for kind in ("binary", "ordered", "censored", "continuous")],
        ("spread", "binary"),
        ("first stage", "binary"),
        ("none", "skewed"),
        ("none", "scaled"),
    ],
)
def test_an_effect_of_one_survives_a_bend(shape, treatment):
    data = bent(shape, treatment, 32_000 if shape == "spread" else 16_000)
    doses = {"d1": 2, "d0": 0} if treatment == "ordered" else {}
    covers(cipy.fit(FORMULA, data, y_grid=25).ate(**doses), 1.0, 0.13)


def test_the_papers_estimator_says_when_the_robust_one_disagrees():
    with pytest.warns(cipy.CipyWarning, match="estimator='robust'"):
        res = cipy.fit(FORMULA, bent("curve"), y_grid=12, estimator="paper")
    assert not res.conf_int().loc["ATE", 0] < 1.0 < res.conf_int().loc["ATE", 1]
    assert not cipy.fit(FORMULA, bent("none"), y_grid=12, estimator="paper").warnings[1:]


def test_a_penalty_of_zero_alone_is_the_papers_estimator():
    data, options = bent("none", n=1500), {"y_grid": 12, "penalty": 0, "reps": 0}
    alone, paper, robust = (
        cipy.fit(FORMULA, data, estimator=name, **options).params
        for name in (None, "paper", "robust")
    )
    assert alone.equals(paper) and not alone.equals(robust)


def test_rotated_regression_survives_a_curve():
    res = cipy.fit(FORMULA, bent("curve"), method="rotated_qr", mesh=19, reps=0)
    assert res.ate().values[0] == pytest.approx(1.0, abs=0.2)  # three standard errors
    with pytest.warns(cipy.CipyWarning, match="estimator='robust'"):
        cipy.fit(FORMULA, bent("curve"), method="rotated_qr", mesh=19, reps=0, estimator="paper")


def test_the_restriction_across_levels_survives_a_curve():
    covers(cipy.fit(FORMULA, bent("curve"), y_grid=25, restriction="treatment").ate(), 1.0, 0.15)


def test_one_sided_noncompliance_survives_a_curve_in_both_of_its_models():
    rng, x, _, v, u = draws(12_000)
    z = 1 * (rng.random(len(x)) < ndtr(np.abs(x) - 0.8))
    d = z * (v > -0.3)
    res = cipy.fit(FORMULA, table(d + 1.5 * np.abs(x) + u, d, z, x), y_grid=25)
    covers(res.ate(population="treated"), 1.0, 0.08)


@pytest.mark.parametrize("treatment", ["binary", "continuous"])
def test_an_instrument_that_is_noise_gives_a_wide_interval_and_a_warning(treatment):
    _, x, z, v, u = draws(6000)
    d = 1.5 * x + v if treatment == "continuous" else 1 * (1.5 * x + v > 0)
    with pytest.warns(cipy.WeakIdentificationWarning):
        res = cipy.fit(FORMULA, table(x + 0.3 * x**2 + u, d, z, x), y_grid=25)
    covers(res.ate(), 0.0, np.inf)
    assert res.bse["ATE"] > 0.4


def test_many_heaped_levels_are_ordered_and_may_be_counted_downward():
    _, x, z, v, u = draws(8000)
    cuts = [-2.2, -1.9, -1.6, -1.3, -1.0, -0.7, 0.4, 0.6, 0.8, 1.0, 1.7, 2.1]
    d = 5 + np.digitize(z - 0.5 + 0.5 * x + v, cuts)
    data = table(d + x + 3 * u, d, z, x)
    up, down = (cipy.fit(FORMULA, data.assign(d=s * d), y_grid=20) for s in (1, -1))
    assert up.treatment_type == "ordered"
    covers(up.ate(d1=15, d0=11), 1.0, 0.15)
    assert_allclose(down.ate(d1=-11, d0=-15).values, -up.ate(d1=15, d0=11).values, atol=0.03)


def test_the_control_function_follows_a_heavy_tailed_first_stage():
    rng, x, z, v, _ = draws(8000)
    error = stats.t(3).ppf(ndtr(v))
    d = 0.8 * z + 0.3 * x + error
    data = table(d + 0.3 * x + error + 0.5 * rng.standard_normal(len(x)), d, z, x)
    adapted, paper = (
        cipy.fit(FORMULA, data, method="control_function", mesh=49, reps=0, control=control)
        for control in (None, "v")
    )
    assert adapted.ate().values[0] == pytest.approx(1.0, abs=0.15)
    assert abs(paper.ate().values[0] - 1.0) > 0.3


def test_the_sieve_follows_a_skewed_dose():
    _, x, z, v, u = draws(3000)
    d = np.exp(0.9 * z + v)
    res = cipy.fit("y ~ d | z", table(np.log(d) + u, d, z, x), method="sieve", reps=0)
    assert res.ate(d1=2, d0=1).values[0] == pytest.approx(np.log(2), abs=0.12)


def test_at_holds_in_the_tail_of_a_strong_covariate():
    _, x, z, v, u = draws(30_000)
    d = 1 * (1.5 * (z - 0.5) + v > 0)
    res = cipy.fit(FORMULA, table(8 * x + d + u, d, z, x))
    covers(res.qte([0.25, 0.5, 0.75], at={"x": 1.9}), 1.0, 0.2)


def test_the_treated_at_a_covariate_value_have_the_instruments_that_occur_there():
    rng, x, _, v, u = draws(28_000)
    x = 1 * (x > 0)
    z = 1 * (rng.random(len(x)) < np.where(x, 0.1, 0.9))
    d, gain = 1 * (2 * (z - 0.5) + v > 0), 1 + 1.5 * v
    res = cipy.fit(FORMULA, table(u + d * gain, d, z, x), y_grid=40)
    covers(res.ate(population="treated", at={"x": 1}), gain[(d == 1) & (x == 1)].mean(), 0.1)


def test_a_numeric_instrument_that_acts_in_a_step():
    rng, x, _, v, u = draws(15_000)
    z = rng.integers(8, size=len(x))
    d = 1 * (np.where(z > 1, 0.6, -0.9) + v > 0)
    res = cipy.fit("y ~ d | z", table(u + d * (1 + 0.2 * v), d, z, x), y_grid=30)
    covers(res.ate(), 1.0, 0.08)
    assert "z == 1" in str(res.summary())


def test_an_offer_that_is_zero_for_all_who_cannot_take_part():
    rng, x, z, v, u = draws(15_000)
    z = z * rng.uniform(1, 10, len(x))
    d = (z > 0) * (0.1 * z + v > 0) * 1
    res = cipy.fit("y ~ d | z", table(u + d * (1 + v), d, z, x), y_grid=30)
    covers(res.ate(population="treated"), (1 + v)[d == 1].mean(), 0.06)


def test_comparators_repeat_the_other_methods_and_the_summary_shows_2sls():
    data = bent("none", n=2000)
    res = cipy.fit(FORMULA, data)
    frame = res.comparators().to_frame().set_index("estimator")
    assert list(frame.index) == ["copula", "2sls", "exogenous"]
    for method in frame.index:
        own = cipy.fit(FORMULA, data, method=method)
        assert_allclose(frame.loc[method, "estimate"], own.params["ATE"])
        assert_allclose(frame.loc[method, "std_err"], own.bse["ATE"], rtol=0.1)
    assert f"{frame.loc['2sls', 'estimate']:.4g}" in str(res.summary()).split("2SLS:")[1]


@pytest.mark.parametrize("column", ["black", "hispan"])
def test_a_third_child_does_not_change_the_mothers_ethnicity(column):
    data, formula = cipy.datasets.load("labsup"), f"{column} ~ morekids | samesex + age + agefstm"
    ours = cipy.fit(formula, data).ate(population="compliers").to_frame().iloc[0]
    linear = cipy.fit(formula, data, method="2sls")
    assert abs(ours["estimate"] - linear.params["ATE"]) < 0.5 * linear.bse["ATE"]
    assert ours["std_err"] > 0.7 * linear.bse["ATE"]
