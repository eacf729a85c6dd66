"""IV quantile regression, against known truths and a plain grid search."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.special import ndtr, ndtri

import cipy

QUARTILES = np.array([0.25, 0.5, 0.75])


def fit(data, formula="y ~ d | z + x", **options):
    defaults = {"method": "ivqr", "reps": 0, "n_jobs": 1, "mesh": 19}
    return cipy.fit(formula, data, **defaults | options)


def sample(n, seed=0, strength=1.0, binary=True, by_x=0.0):
    """Given x, the effect at rank u is 0.5 + u + by_x * x. Selection is on that rank."""
    rng = np.random.default_rng(seed)
    t, e, z = rng.standard_normal((3, n))
    x, u = rng.random(n), ndtr(0.6 * t + 0.8 * e)
    d = strength * z + 0.5 * x + t
    d = 1 * (d > 0) if binary else 2 * ndtr(d / 2)
    y = ndtri(u) + x + (0.5 + u + by_x * x) * d
    return pd.DataFrame({"y": y, "d": d, "z": z, "x": x})


@pytest.fixture(scope="module")
def data():
    return sample(600)


@pytest.fixture(scope="module")
def res(data):
    return fit(data, reps=30)


@pytest.mark.parametrize("binary", [True, False])
def test_large_samples_recover_the_process_and_the_distributions(binary):
    found = fit(sample(30_000, binary=binary))
    np.testing.assert_allclose(found.coefficients(QUARTILES, "d").values, 0.5 + QUARTILES, atol=0.1)
    u, x = np.meshgrid(*[(np.arange(500) + 0.5) / 500] * 2)
    truth = np.quantile(ndtri(u) + x + 0.5 + u, QUARTILES)
    np.testing.assert_allclose(found.qsf(QUARTILES, 1).values, truth, atol=0.06)
    assert found.ate().values[0] == pytest.approx(1, abs=0.08)
    effects = found.qte(QUARTILES, at={"x": 0.3}).values
    np.testing.assert_allclose(effects, 0.5 + QUARTILES, atol=0.1)


def test_several_terms_in_the_treatment():
    found = fit(sample(15_000, strength=2, by_x=1.0), "y ~ d + d:x | z + x + z:x", mesh=9)
    np.testing.assert_allclose(found.coefficients(0.5, ["d", "d:x"]).values, 1, atol=0.3)
    assert found.ate(where="x > 0.5").values[0] == pytest.approx(1.75, abs=0.15)
    assert found.diagnostics()["ok"].all()
    assert found.test_effect([1, 1]).pvalue > 0.01 > found.test_effect([1.5, 0]).pvalue
    with pytest.raises(cipy.CipyError, match="test_effect"):
        found.confidence_set()


def test_the_estimate_leaves_the_instrument_no_coefficient(res, data):
    """Chernozhukov and Hansen's definition, checked with another solver."""
    matrix = np.column_stack([np.ones(len(data)), data["x"], data["z"]])
    for level in QUARTILES:
        *slopes, effect = res.coefficients(level).values
        values, target = data["y"] - effect * data["d"], (1 - level) * matrix.sum(axis=0)
        dual = linprog(-values, A_eq=matrix.T, b_eq=target, bounds=(0, 1))
        np.testing.assert_allclose(-dual.eqlin.marginals, [*slopes, 0], atol=1e-6)


@pytest.mark.parametrize(("strength", "size"), [(0.0, 1), (1.0, 1), (0.1, 3)])
def test_the_score_test_keeps_its_size(strength, size):
    """Each batch of 300 rows is a sample. Clusters repeat one row."""
    pvalues = []
    for seed in range(120):
        rows = pd.concat([sample(300, seed, strength)] * size).reset_index()
        model = cipy.IVQR.from_formula("y ~ d | z + x", rows, cluster="index" if size > 1 else None)
        statistic = model._built[0].score_test.statistic(0.25, np.array([0.75]))
        pvalues.append(2 * ndtr(-np.sqrt(statistic)))
    assert np.mean(np.array(pvalues) < 0.05) < 0.11  # three standard errors above 0.05
    assert np.mean(pvalues) == pytest.approx(0.5, abs=0.08)


def test_confidence_sets_invert_the_test(res):
    found = res.confidence_set(0.5)
    lower, upper = found["lower"].min(), found["upper"].max()
    assert lower < found["estimate"][0] < upper
    assert (
        0.6 < (upper - lower) / (3.92 * res.coefficients(0.5, "d").to_frame()["std_err"][0]) < 1.6
    )
    assert max(res.test_effect(lower - 0.02).pvalue, res.test_effect(upper + 0.02).pvalue) < 0.05
    assert res.test_effect(found["estimate"][0]).pvalue > 0.5


def test_an_irrelevant_instrument_gives_an_unbounded_set_and_a_warning():
    with pytest.warns(cipy.WeakIdentificationWarning, match="confidence_set"):
        found = fit(sample(500, strength=0.0)).confidence_set(0.5)
    assert np.isinf(found[["lower", "upper"]]).any(axis=None)


def test_an_invalid_instrument_gives_an_empty_set(data):
    direct = np.random.default_rng(1).standard_normal(len(data))
    found = fit(data.assign(z2=direct, y=data["y"] + direct), "y ~ x + [d ~ z + z2]")
    with pytest.warns(cipy.CipyWarning, match="every effect is rejected"):
        assert found.confidence_set(0.5, points=41)["lower"].isna().all()


def test_cosmetic_changes_change_nothing(data):
    weighted = data.assign(w=1 + data["x"])
    other = weighted.sample(frac=1, random_state=0)
    other = other.eval("y = 6 * y + 50\nd = 2 * d + 1\nx = 1e4 * x\nz = 2 - z\nw = 9 * w")
    first, second = fit(weighted, weights="w"), fit(other, weights="w")
    np.testing.assert_allclose(second.params, 3 * first.params, rtol=1e-5)
    np.testing.assert_allclose(
        *(r.coefficients(terms="d").values * k for r, k in ((first, 3), (second, 1))), rtol=1e-5
    )
    sets = [r.confidence_set(0.5, points=41).iloc[:, 1:] for r in (first, second)]
    np.testing.assert_allclose(sets[1], 3 * sets[0], rtol=1e-5)


def test_weights_act_as_repeated_rows(data):
    counts, mesh = 1 + np.arange(len(data)) % 3, np.arange(1, 10) / 10
    weighted, repeated = (
        fit(data, weights=counts, mesh=mesh),
        fit(data.loc[data.index.repeat(counts)], mesh=mesh),
    )
    np.testing.assert_allclose(*(r.coefficients().values for r in (weighted, repeated)), atol=1e-5)


@pytest.mark.parametrize("treatment", ["ordered", "censored"])
def test_other_treatment_types(treatment):
    sim = cipy.simulate(treatment, 10_000, variation=0.0, strength=2.0)
    np.testing.assert_allclose(fit(sim.data, sim.formula, mesh=9).qte(0.5).values, 1, atol=0.12)


def test_results_travel_and_compare(res, data, tmp_path):
    res.save(tmp_path / "fit.cipy")
    for other in (cipy.load(tmp_path / "fit.cipy"), pickle.loads(pickle.dumps(res))):
        assert str(other.summary()) == str(res.summary())
        assert other.test_effect(1.0) == res.test_effect(1.0)
    both = cipy.compare({"ivqr": res, "rotated": fit(data, method="rotated_qr")})
    assert len(both.plot().lines) >= 2


def test_refusals(res, data):
    with pytest.raises(cipy.IdentificationError, match="an instrument that moves each"):
        fit(data, "y ~ d + d:x | z + x")
    with pytest.raises(cipy.IdentificationError, match="population='all'"):
        res.ate(population="treated")
    with pytest.raises(cipy.IdentificationError, match="finer mesh"):
        res.qte(0.01)
    with pytest.raises(cipy.CipyError, match="one number"):
        res.test_effect([1, 2])
    with pytest.warns(cipy.CipyWarning, match="mass points"):
        fit(data.assign(y=data["y"].clip(0.5)))
