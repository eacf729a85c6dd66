"""Normal functions, local copulas and the likelihood solvers, against outside references."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special

from cipy.models.copula.paper.likelihood import SelectedRows
from cipy.numerics import normal
from cipy.numerics.binary import binary_path, likelihood, tiled
from cipy.numerics.linear import Basis, distinct_rows, independent_columns, weighted_quantile
from cipy.numerics.local_copulas import LOCAL_COPULAS
from cipy.numerics.newton import Status
from cipy.numerics.noise import Noise

seeds = st.integers(0, 10**6)
scores = st.floats(-4, 4)


def slope(function, at, step=1e-5):
    return np.array(
        [(function(at + e) - function(at - e)) / (2 * step) for e in step * np.eye(len(at))]
    )


def test_normal_functions_keep_their_relative_accuracy_in_the_tails():
    x = np.linspace(-30, 8, 2001)
    assert_allclose(normal.cdf(x), special.ndtr(x), rtol=1e-12)
    assert_allclose(normal.pdf(x), np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), rtol=1e-12)


@given(scores, scores, st.floats(-4, 4))
def test_bivariate_normal_equals_its_integral(h, k, t):
    def inner(v):
        return np.exp(-v * v / 2) * special.ndtr(h * np.cosh(t) - v * np.sinh(t))

    step = np.clip(h / np.tanh(t), -12, k) if abs(t) > 0.5 else k
    parts = [integrate.quad(inner, *ends, epsabs=1e-13)[0] for ends in ((-12, step), (step, k))]
    assert normal.bivariate(h, k, t)[0] == pytest.approx(sum(parts) / np.sqrt(2 * np.pi), abs=1e-9)


@given(st.floats(-2, 2), st.floats(-2, 2), st.floats(-0.7, 0.7))
def test_implied_correlation_inverts_the_bivariate_normal(h, k, rho):
    joint = normal.bivariate(h, k, np.arctanh(rho))[0]
    assert normal.implied_correlation(np.array(h), np.array(k), joint) == pytest.approx(
        rho, abs=1e-5
    )


@pytest.mark.parametrize("family", LOCAL_COPULAS)
@given(st.floats(-1, 2.5), st.floats(-0.5, 2.5), st.floats(-0.5, 2))
def test_copula_derivatives_match_finite_differences(family, a, c, t):
    copula, at = LOCAL_COPULAS[family], np.array([a, c, t])
    _, d_a, d_t = copula.joint(*at)
    expected = slope(lambda point: copula.joint(*point)[0], at, 1e-4)
    assert_allclose([d_a, copula.given(*at) * normal.pdf(c), d_t], expected, atol=1e-5)


@pytest.mark.parametrize("family", LOCAL_COPULAS)
def test_the_levels_of_a_treatment_share_out_the_marginal(family):
    a, t = np.linspace(-2, 2, 9), np.linspace(-1.5, 1.5, 9)
    cuts = [None, np.array(-0.4), np.array(0.9), None]
    parts = [LOCAL_COPULAS[family].between(a, *cuts[k : k + 2], t)[0] for k in range(3)]
    assert_allclose(sum(parts), special.ndtr(a), atol=1e-12)
    assert np.min(parts) >= -1e-12


def regression(seed, rows=300, columns=3):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, columns))])
    y = x @ rng.normal(scale=0.4, size=columns + 1) + rng.normal(size=rows)
    weights = rng.exponential(size=rows) * (rng.random(rows) > 0.1)
    return x, y, weights / weights.mean()


@pytest.mark.parametrize("link", ["probit", "logit"])
@given(seeds, st.integers(0, 4))
def test_distribution_regression_equals_statsmodels(link, seed, columns):
    x, y, weights = regression(seed, columns=columns)
    basis, thresholds = Basis(x, weights), np.quantile(y, [0.25, 0.7])
    path = binary_path(tiled(x @ basis.transform), y, thresholds, weights, link)
    family = sm.families.Binomial(getattr(sm.families.links, link.capitalize())())
    assert (path.status == Status.CONVERGED).all()
    for threshold, found in zip(thresholds, basis.outside(path.coefficients), strict=True):
        fit = sm.GLM(1.0 * (y <= threshold), x, family, freq_weights=weights).fit(tol=1e-12)
        assert_allclose(found, fit.params, atol=1e-4)


@pytest.mark.parametrize("probit", [True, False])
def test_binary_derivatives_match_finite_differences(probit):
    x, y, weights = regression(1)
    at = np.array([0.2, -0.5, 1.5, 0.1])

    def part(k):
        return lambda point: likelihood(tiled(x), y, weights, probit, 0.1, point)[k]

    assert_allclose(part(1)(at), slope(part(0), at), rtol=1e-6)
    assert_allclose(part(2)(at), -slope(part(1), at), rtol=1e-6)


@pytest.mark.parametrize("family", LOCAL_COPULAS)
@pytest.mark.parametrize("ends", [(True, False), (False, True), (True, True)])
def test_selection_score_matches_finite_differences(family, ends):
    x, y, weights = regression(2)
    lower = 0.3 * x[:, 3] - 0.5
    cuts = lower if ends[0] else None, lower + 1.0 if ends[1] else None
    rows = SelectedRows(LOCAL_COPULAS[family], x[:, :3].copy(), x[:, :2].copy(), y, *cuts)
    at = np.array([0.1, -0.3, 0.2, 0.4, 0.1])
    expected = slope(lambda point: rows.likelihood(weights, 0.2, point)[0], at)
    assert_allclose(rows.likelihood(weights, 0.2, at)[1], expected, rtol=1e-5)


def test_separation_and_constant_responses_stay_finite_and_are_flagged():
    x, y, _ = regression(3)
    x[:, 1], weights = y > 1.0, np.ones(len(y))
    tiles = tiled(x @ Basis(x, weights).transform)
    path = binary_path(tiles, y, np.array([-99.0, 0.0, 99.0]), weights)
    assert list(path.status) == [Status.CONSTANT, Status.SEPARATED, Status.CONSTANT]
    assert np.isfinite(path.coefficients).all()


@given(seeds, st.integers(-8, 8))
def test_collinear_columns_are_found_at_any_scale(seed, power):
    x, _, weights = regression(seed)
    matrix = np.column_stack([x[:, 1] * 10.0**power, x[:, 2], 3 * x[:, 1] - x[:, 2] + 5, x[:, 3]])
    assert list(independent_columns(matrix, weights)) == [True, True, False, True]


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(1, 4)), min_size=1, max_size=30))
def test_weights_act_as_repeated_rows(pairs):
    values, counts = np.array(pairs).T
    levels = np.array([0.125, 0.25, 0.5, 0.75])
    expected = np.quantile(np.repeat(values, counts), levels, method="inverted_cdf")
    assert_allclose(weighted_quantile(values, levels, 1.0 * counts), expected)
    groups = distinct_rows([values, counts], len(values))
    assert len(groups.first) == len(set(pairs))
    assert (values[groups.first][groups.codes] == values).all()


def test_a_seed_fixes_the_raw_stream_that_saved_results_rely_on():
    bits = np.random.PCG64(np.random.SeedSequence(7, spawn_key=(1, 2))).random_raw(3)
    assert_allclose(Noise(7, 1, 2).uniform(3), bits / 2.0**64, atol=1e-15)
