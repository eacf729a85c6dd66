"""Designs in which people differ, and instruments that flexible terms could spoil."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cipy
from tests.models.test_misspecified import covers, draws, table
from tests.support import unshipped

FORMULA = "y ~ d | z + x + g"
KINDS = {
    "binary": lambda index: 1 * (index > 0),
    "ordered": lambda index: np.digitize(index, [-0.6, 0.6]),
    "continuous": lambda index: index,
    "censored": lambda index: np.maximum(index, 0),
}


def people(kind, n=12_000, rho=(0.5, 0.5), strength=(1.2, 1.2), effect=(1, 1)):
    """Each pair has a value for either group. The second group is more often treated."""
    rng = np.random.default_rng(3)
    (x, v, e), (z, g) = rng.normal(size=(3, n)), rng.integers(2, size=(2, n))
    rho, strength, effect = (np.array(pair)[g] for pair in (rho, strength, effect))
    d = KINDS[kind](strength * (z - 0.5) + 0.3 * x + 0.8 * g - 0.3 + v)
    y = effect * d + 0.4 * x + rho * v + np.sqrt(1 - rho**2) * e
    return table(y, d, z, x).assign(g=g)


@pytest.mark.parametrize("kind", KINDS)
def test_selection_strength_and_response_may_all_differ_between_groups(kind):
    data = people(kind, rho=(0.7, -0.2), strength=(1.0, 1.6), effect=(1.3, 0.6))
    res, doses = cipy.fit(FORMULA, data, y_grid=25, reps=199), {"d1": 1, "d0": 0}
    covers(res.ate(**doses), 0.95, 0.1)
    covers(res.ate(by="g", **doses), [1.3, 0.6], 0.15)
    covers(res.ate(at={"g": 1}, **doses), 0.6, 0.15)
    covers(res.predict({"x": [0.5, 0.5], "g": [0, 1]}, **doses), [1.3, 0.6], 0.15)


def test_the_options_that_hold_things_equal_keep_their_meaning():
    data = people("binary", 6000, rho=(0.7, -0.2))
    free, held = (
        cipy.fit(FORMULA, data, y_grid=10, reps=0, **options)
        for options in ({}, {"dependence": "1", "interact": False})
    )
    assert np.ptp(free.dependence(0.5, 1, by="g").values) > 0.5
    assert np.ptp(held.dependence(0.5, 1, by="g").values) < 1e-12
    assert not held.coefficients().to_frame()["term"].str.contains("effect of z").any()


def test_a_doses_slope_may_curve_along_a_covariate():
    _, x, z, v, u = draws(12_000)
    d = 1.2 * z + v
    res = cipy.fit("y ~ d | z + x", table(d * np.cos(x) + u, d, z, x), y_grid=30, reps=199)
    covers(res.predict({"x": [-1.5, 0.0, 1.5]}), np.cos([-1.5, 0.0, 1.5]), 0.06)


def test_among_many_covariates_clear_differences_are_found_and_the_rest_are_named():
    data = people("binary", 10_000, rho=(0.7, -0.2))
    noise = pd.DataFrame(np.random.default_rng(4).normal(size=(len(data), 12))).add_prefix("w")
    res = cipy.fit("y ~ d | z + .", data.join(noise), y_grid=12, reps=99)
    assert np.ptp(res.dependence(0.5, 1, by="g").values) > 0.5
    assert "so many covariates" not in str(res.ate(by="g"))
    assert "selection varies with w0 only" in " ".join(str(res.ate(where="w0 > 0")).split())


def test_an_estimate_moves_continuously_as_a_curve_grows():
    _, x, z, v, u = draws(2000)
    d = 1 * (z - 0.5 + 0.8 * x + v > 0)
    fits = (
        cipy.fit("y ~ d | z + x", table(d + size * x**2 + u, d, z, x), y_grid=15, reps=0)
        for size in np.linspace(0.0, 0.15, 11)
    )
    assert np.abs(np.diff([res.params["ATE"] for res in fits])).max() < 0.03  # its error is 0.17


@pytest.mark.parametrize("method", ["copula", "rotated_qr"])
@pytest.mark.parametrize("judges", [4, 8, 100])
def test_no_added_term_reads_a_rows_own_treatment_from_a_leave_out_mean(method, judges):
    rng, x, _, v, u = draws(6000)
    judge = rng.integers(judges, size=len(x))
    d = pd.Series(1 * (np.linspace(-0.7, 0.7, judges)[judge] + 0.3 * x + v > 0))
    z = (d.groupby(judge).transform("sum") - d) / (d.groupby(judge).transform("size") - 1)
    res = cipy.fit("y ~ d | z + x", table(d + x + u, d, z, x), method=method, y_grid=20, reps=199)
    covers(res.ate(), 1.0, 0.12)
    assert not res.warnings


@pytest.mark.parametrize("method", ["copula", "rotated_qr"])
def test_curves_leave_a_discontinuity_its_variation_and_say_so(method):
    rng, _, _, v, u = draws(8000)
    score = rng.uniform(-1, 1, len(v))
    z = 1 * (score > 0)
    d = 1 * (1.6 * (z - 0.5) + v > 0)
    data, formula = (
        table(d + score + u, d, z, score).assign(right=score * z),
        "y ~ d | z + x + right",
    )
    res = cipy.fit(formula, data, method=method, y_grid=20, reps=199)
    covers(res.ate(), 1.0, 1.5 * cipy.fit(formula, data, method="2sls").bse["ATE"])
    assert "z is nearly a function of" in " ".join(res.warnings)


@pytest.mark.parametrize("method", ["copula", "rotated_qr", "control_function"])
def test_a_product_that_confounds_the_instrument_is_named(method):
    rng, x, _, v, u = draws(3000)
    w = rng.normal(size=len(x))
    z = 1 * (x * w + rng.normal(size=len(x)) > 0)
    d = KINDS["continuous" if method == "control_function" else "binary"](z - 0.5 + v)
    data, options = table(d + x * w + u, d, z, x).assign(w=w), {"method": method, "reps": 0}
    options |= {"y_grid": 20} if method == "copula" else {"mesh": 19}
    assert "Add w:x to" in " ".join(cipy.fit("y ~ d | z + x + w", data, **options).warnings)
    assert not cipy.fit("y ~ d | z + x + w + w:x", data, **options).warnings


def test_shrunk_curves_do_not_hide_a_product_with_a_dummy():
    rng, x, g, v, u = draws(3000)
    z = 1 * (2 * g * x + rng.normal(size=len(x)) > 0)
    d = 1 * (z + v > 0.5)
    data = table(d + 2 * g * x + u, d, z, x).assign(g=g).rename(columns={"x": "my x"})
    res = cipy.fit("y ~ d | z + `my x` + g", data, y_grid=12, reps=0)
    assert "Add g:`my x` to" in " ".join(res.warnings)


def test_no_added_term_brings_back_the_instruments_variation_between_absorbed_groups():
    rng, x, _, v, u = draws(8000)
    group = np.arange(len(x)) // 4
    level = rng.normal(size=2000)[group]
    z = level + 0.5 * rng.normal(size=len(x))
    d = z + 0.6 * level**2 + 3 * x + v
    data = table(d + level**2 + u, d, z, x).assign(group=group)
    res = cipy.fit("y ~ d | z + x", data, absorb="group", cluster="group", y_grid=30, reps=199)
    covers(res.ate(), 1.0, 0.1)


def test_a_jump_in_a_continuous_instrument_is_named():
    rng, x, _, v, u = draws(6000)
    z = rng.uniform(0, 10, len(x))
    d = 1.5 * (z > 4) - 0.15 * z + v
    data, options = table(d + u, d, z, x), {"y_grid": 20, "reps": 0}
    assert "Add the instrument I(z > " in " ".join(cipy.fit("y ~ d | z", data, **options).warnings)
    assert not cipy.fit("y ~ 1 + [d ~ z + I(z > 4)]", data, **options).warnings


def test_quantile_effects_hold_along_a_strong_curved_covariate():
    _, x, z, v, u = draws(30_000)
    d = 1.5 * z + v
    res = cipy.fit("y ~ d | z + x", table(8 * np.exp(x / 2) + 4 * x**2 + d + u, d, z, x), reps=99)
    covers(res.qte([0.25, 0.5, 0.75], at={"x": 1.7}), 1.0, 0.15)


@pytest.mark.parametrize("options", [{}, {"estimator": "paper"}])
def test_a_separated_far_tail_is_no_news(options):
    _, x, z, v, u = draws(5000)
    d = KINDS["ordered"](1.2 * (z - 0.5) + v)
    res = cipy.fit("y ~ d | z + x", table(d + 2 * x + u, d, z, x), reps=0, **options)
    separated = res.diagnostics().set_index("check").loc["fits with separation", "value"]
    assert (separated > 0) == bool(options)  # the default's ridge keeps every threshold regular
    assert not res.warnings


@pytest.mark.parametrize("method", ["2sls", "ivqr"])
def test_a_model_that_forces_equal_effects_says_so_and_names_the_term(method):
    data, options = people("binary", 3000, effect=(1.5, 0.3)), {"method": method, "reps": 0}
    equal = cipy.fit(FORMULA, data, **options)
    for estimate in equal.ate(by="g"), equal.ate(where="g == 1"), equal.ate(at={"g": 0}):
        assert "add d:g to the treatment's terms and z:g" in " ".join(str(estimate).split())
    free = cipy.fit("y ~ d + d:g | z + z:g + x + g", data, **options).ate(by="g")
    assert_allclose(free.values, [1.5, 0.3], atol=0.3)
    assert "d:g" not in str(free) + str(equal.ate())


def test_that_remark_takes_an_absorbed_column_as_a_factor_and_no_level_as_a_column():
    data = people("binary", 1000).eval("k = g + (x > 0)")
    data["side"] = np.where(data["g"], "x", "other")
    res = cipy.fit("y ~ d | z + x + side", data, method="2sls", absorb="k", reps=0)
    assert "d:C(k)" in str(res.ate(by="k"))
    assert str(res.ate(by="side")).count("This model") == 1


def test_an_interaction_that_makes_a_covariate_an_instrument_is_reported():
    data = people("binary", 3000)
    turned = cipy.fit("y ~ d*g | z*g + x", data, method="2sls", reps=0).warnings
    assert "makes x an instrument" in turned[0] and "Hansen's J" in turned[1]
    for formula in (turned[0].split("write ")[1], "y ~ d*g + x | z*g + x"):
        assert not cipy.fit(formula, data, method="2sls", reps=0).warnings


def test_the_error_of_a_mean_does_not_hang_on_a_threshold_with_one_light_row_beyond_it():
    formula = "totassoc_p ~ libero_comune_allnord | bishopcity + population + ."
    data, options = unshipped("gsz"), {"weights": "population", "reps": 99}
    fits = (cipy.fit(formula, data, y_grid=count, **options) for count in (None, 30))
    errors = [res.ate(population="treated").to_frame()["std_err"][0] for res in fits]
    assert max(errors) < 2 * min(errors)


def test_a_summary_has_one_first_stage_f():
    rng, x, _, v, u = draws(1500)
    z = 0.5 * x**2 + rng.normal(size=len(x))
    d = 1 * (0.04 * z + v > 0)
    summary = str(cipy.fit("y ~ d | z + x", table(d + x**2 + u, d, z, x), reps=0).summary())
    figures = re.findall(r"F = (\d+\.\d)", " ".join(summary.split()))
    assert len(figures) == 2 and len(set(figures)) == 1
