"""Two-stage least squares, distribution regression under exogeneity, LATE, and ``compare``."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import ndtr
from statsmodels.sandbox.regression.gmm import LinearIVGMM

import cipy
from tests.support import unshipped

CARD = "exper + expersq + black + south + smsa + smsa66 + " + " + ".join(
    f"reg66{k}" for k in range(2, 10)
)


@cache
def confounded(n=1500, seed=0):
    """The instrument depends on x, effects vary, and the outcome is not linear in x."""
    rng = np.random.default_rng(seed)
    x, t, e = rng.standard_normal((3, n))
    z = 1 * (0.5 * x + rng.standard_normal(n) > 0)
    d0, d1 = t + 0.3 * x > 0.8, t + 0.3 * x > -0.6
    y0 = 0.5 * x + 0.4 * x**2 + 0.5 * t + e
    y1, d = y0 + 1 + 0.6 * t + 0.5 * x, np.where(z, d1, d0)
    data = {"y": np.where(d, y1, y0), "d": 1 * d, "z": z, "x": x, "y0": y0, "y1": y1}
    more = {"w": rng.uniform(0.5, 2, n), "c": rng.integers(60, size=n), "z2": rng.random(n)}
    return pd.DataFrame(data | more | {"complier": d1 & ~d0, "old": 1 * (x > 0)})


@pytest.mark.parametrize(
    ("name", "formula", "expected"),
    [
        ("fertility", "work ~ morekids | samesex", -6.3137),
        ("card", f"lwage ~ educ | nearc4 + {CARD}", 0.1315),
        ("k401ksubs", "nettfa ~ p401k | e401k + inc + age + I(age**2) + marr + fsize", 9.4188),
        ("fulton", "lquan ~ lprice | stormy", -1.0824),
    ],
)
def test_2sls_matches_published_values(name, formula, expected):
    data = unshipped(name) if name == "fulton" else cipy.datasets.load(name)
    res = cipy.fit(formula, data, method="2sls", reps=0)
    assert res.ate().values[0] == pytest.approx(expected, abs=5e-5)
    assert not any("ties" in text for text in res.warnings)


@pytest.mark.parametrize("cluster", [None, "c"])
def test_2sls_standard_errors_match_statsmodels(cluster):
    data = confounded()
    res = cipy.fit("y ~ x + [d ~ z + z2]", data, method="2sls", weights="w", cluster=cluster)
    first = sm.WLS(data.d, sm.add_constant(data[["x", "z", "z2"]]), data.w).fit().fittedvalues
    fitted = np.column_stack([np.ones(len(data)), data.x, first])
    slope = sm.WLS(data.y, fitted, data.w).fit().params.iloc[2]
    # With this response, the second stage has the structural residuals.
    second = sm.WLS(data.y - slope * (data.d - first), fitted, data.w)
    kind = {"cov_type": "cluster", "cov_kwds": {"groups": data.c}} if cluster else {}
    expected, found = second.fit(**{"cov_type": "HC1"} | kind), res.coefficients().to_frame()
    assert_allclose(found["estimate"], expected.params, rtol=1e-9)
    assert_allclose(found["std_err"], expected.bse, rtol=1e-9)
    assert res.bse["ATE"] == pytest.approx(expected.bse.iloc[2])


def test_2sls_tests_match_statsmodels():
    data = confounded()
    res = cipy.fit("y ~ x + [d ~ z + z2]", data, method="2sls")
    x, z = (sm.add_constant(data[names]) for names in (["x", "d"], ["x", "z", "z2"]))
    control = sm.OLS(data.y, x.assign(v=sm.OLS(data.d, z).fit().resid)).fit(cov_type="HC1")
    assert res.test_exogeneity().statistic == pytest.approx(control.tvalues["v"] ** 2)
    gmm = LinearIVGMM(data.y, x, z).fit(maxiter=2, wargs={"centered": False})
    assert res.test_overidentification().statistic == pytest.approx(gmm.jtest()[0], rel=1e-3)
    with pytest.raises(cipy.IdentificationError, match="exactly"):
        cipy.fit("y ~ d | z + x", data, method="2sls").test_overidentification()


def test_the_robust_set_inverts_the_reduced_form_test():
    data = confounded()
    text = " ".join(str(cipy.fit("y ~ d | z + x", data, method="2sls").summary()).split())
    for end in text.split("Robust set: [")[1].split("]")[0].split(", "):
        reduced = sm.OLS(data.y - float(end) * data.d, sm.add_constant(data[["x", "z"]]))
        assert abs(reduced.fit(cov_type="HC1").tvalues["z"]) == pytest.approx(1.9615, abs=5e-3)
    with pytest.warns(cipy.WeakIdentificationWarning):
        assert "every value" in str(cipy.fit("y ~ d | z2 + x", data, method="2sls").summary())


def test_2sls_with_interactions_averages_the_effect_and_refuses_what_it_lacks():
    data = confounded()
    res = cipy.fit("y ~ d + d:x + x | z + z:x + x", data, method="2sls")
    *_, own, by_x = res.coefficients().values
    assert res.ate(at={"x": 1}).values[0] == pytest.approx(own + by_x)
    assert res.ate(where="x > 0").values[0] == pytest.approx(own + by_x * data.x[data.x > 0].mean())
    assert res.plot().has_data()
    for call in (res.qte, res.cdf, res.mte, lambda: res.ate(population="treated")):
        with pytest.raises(cipy.IdentificationError):
            call()
    with pytest.raises(cipy.IdentificationError, match="d:x"):
        cipy.fit("y ~ d + d:x + x | z + x", data, method="2sls")


def test_exogenous_is_the_averaged_probit_of_footnote_23():
    data = cipy.simulate("continuous", 800).data
    res = cipy.fit("y ~ d | z + x1", data, method="exogenous", y_grid=[0.3], reps=0)
    probit = sm.Probit(data.y <= 0.3, sm.add_constant(data[["d", "x1"]])).fit(disp=0).params
    expected = [ndtr(probit["const"] + probit["d"] * d + probit["x1"] * data.x1) for d in (-1, 0.2)]
    assert_allclose(res.cdf(0.3, [-1, 0.2]).values, np.mean(expected, axis=1), atol=1e-5)


@pytest.mark.parametrize("kind", ["binary", "ordered", "censored", "continuous"])
def test_exogenous_recovers_the_truth_without_selection(kind):
    sim, levels = cipy.simulate(kind, 10_000, rho=0, variation=0), [0.25, 0.5, 0.75]
    res = cipy.fit(sim.formula, sim.data, method="exogenous", y_grid=25)
    found = res.qte(levels, d1=1, d0=0).to_frame()
    assert (abs(found["estimate"] - sim.qte(levels)) < 3.5 * found["std_err"]).all()
    assert found["std_err"].max() < 0.06


def test_exogenous_with_interactions_is_the_copula_method_without_dependence():
    data, options = confounded(), {"y_grid": 9, "reps": 0}
    res = cipy.fit("y ~ d | z + x", data, method="exogenous", interact=True, **options)
    copula = cipy.fit("y ~ d | z + x", data, penalty=1e10, estimator="paper", **options)
    assert_allclose(res.cdf().values, copula.cdf().values, atol=1e-4)
    share = data.d.mean()
    mixed = share * res.cdf(population="treated").values
    mixed += (1 - share) * res.cdf(population="untreated").values
    assert_allclose(mixed, res.cdf().values, atol=1e-10)


def test_exogenous_refuses_a_covariate_that_marks_a_level():
    data = cipy.simulate("ordered", 500).data.eval("middle = 1 * (d == 1)")
    with pytest.raises(cipy.IdentificationError, match="determine d"):
        cipy.fit("y ~ d | z + middle", data, method="exogenous", y_grid=5)


def wald_parts(data, values):
    means = [np.average(values[data.z == z], weights=data.w[data.z == z]) for z in (0, 1)]
    return means[1] - means[0]


def test_late_without_covariates_is_the_wald_ratio():
    data = confounded()
    res = cipy.fit("y ~ d | z", data, method="late", weights="w", y_grid=[0.5], reps=4999)
    linear = cipy.fit("y ~ d | z", data, method="2sls", weights="w")
    assert res.ate().values[0] == pytest.approx(linear.params["ATE"], rel=1e-9)
    assert res.ate().to_frame()["std_err"][0] == pytest.approx(linear.bse["ATE"], rel=0.04)
    for d in (0, 1):
        own = data.d == d
        ratios = [
            wald_parts(data, own * v) / wald_parts(data, own) for v in (data.y <= 0.5, data.y)
        ]
        assert_allclose([res.cdf(0.5, d).values[0], res.asf(d).values[0]], ratios, rtol=1e-7)


def test_late_with_a_saturated_covariate_weighs_cells_by_their_compliers():
    data = confounded()
    res = cipy.fit("y ~ d | z + old", data, method="late", weights="w", y_grid=5, reps=0)
    cells = [cell for _, cell in data.groupby("old")]
    top, bottom = (np.array([c.w.sum() * wald_parts(c, c[v]) for c in cells]) for v in "yd")
    assert res.ate().values[0] == pytest.approx(top.sum() / bottom.sum(), rel=1e-5)
    assert res.ate(where="old == 1").values[0] == pytest.approx(top[1] / bottom[1], rel=1e-5)


def test_late_recovers_the_compliers_although_the_outcome_model_is_wrong():
    data, levels = confounded(60_000, 1), [0.25, 0.5, 0.75]
    res = cipy.fit("y ~ d | z + x", data, method="late", y_grid=25, reps=0)
    truth = data.loc[data.complier, ["y0", "y1"]]
    assert_allclose(res.qsf(levels).values, truth.quantile(levels).T.to_numpy().ravel(), atol=0.08)
    assert_allclose(res.asf().values, truth.mean(), atol=0.06)
    with pytest.raises(cipy.IdentificationError, match="compliers"):
        res.ate(population="all")


def test_late_compares_two_values_of_a_discrete_instrument():
    data = cipy.simulate(n=2000, instrument_values=3, strength=2).data
    options = {"method": "late", "y_grid": 5, "reps": 0}
    for between, left_out in ((None, 0.5), ((1, 0.5), 0)):
        res = cipy.fit("y ~ d | z", data, between=between, **options)
        alone = cipy.fit("y ~ d | z", data[data.z != left_out], **options)
        assert_allclose(res.ate().values, alone.ate().values, rtol=1e-7)
    with pytest.raises(cipy.CipyError, match="Choose from 0, 0.5, 1"):
        cipy.fit("y ~ d | z", data, between=(0, 2), **options)
    with pytest.raises(cipy.CipyError, match="Split it"):
        cipy.fit("y ~ d | x1", data, **options)


def test_late_tests_exogeneity():
    selected, free = (cipy.simulate(n=4000, rho=rho, variation=0) for rho in (0.6, 0.0))
    tests = [
        cipy.fit(sim.formula, sim.data, method="late", y_grid=10).test_exogeneity()
        for sim in (selected, free)
    ]
    assert tests[0].pvalue < 0.01 < tests[1].pvalue


def test_compare_gives_one_table_and_one_plot():
    sim = cipy.simulate(n=800, strength=1.5)
    fits = {
        method: cipy.fit(sim.formula, sim.data, method=method, reps=99, **options)
        for method in ("copula", "exogenous", "late", "2sls")
        for options in [{} if method == "2sls" else {"y_grid": 12}]
    }
    both = cipy.compare(fits)
    for name, rows in both.to_frame().groupby("model"):
        assert_allclose(rows["estimate"], fits[name].params)
    assert "compliers" in str(both)
    ax = both.plot()
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels[:4] == ["copula", "exogenous", "late (compliers)", "2sls"]
    assert_allclose(ax.lines[3].get_ydata(), fits["2sls"].params["ATE"])
    with pytest.warns(cipy.CipyWarning, match="is left out"):
        assert both.plot(population="treated").has_data()
    with pytest.warns(cipy.CipyWarning, match="2sls is left out"):
        both.plot("cdf")


def test_compare_keeps_contrasts_in_order_and_flags_unlike_fits():
    data = cipy.simulate("continuous", 600).data.eval("d = (d > -1) * 1 + (d > 1) * 1 + 9")
    fits = {y: cipy.fit(f"{y} ~ d | z", data, method="2sls") for y in ("y", "x1")}
    data["d"] -= 1
    text = str(cipy.compare({"fit": cipy.fit("y ~ d | z", data, method="2sls")}))
    assert text.index("9 vs 8") < text.index("10 vs 9")
    with pytest.warns(cipy.CipyWarning, match="different outcomes"):
        cipy.compare(fits).plot("ate")
