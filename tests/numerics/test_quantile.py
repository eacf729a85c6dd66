import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog

from cipy import CipyError
from cipy.numerics.quantile import QuantileSolver


def loss(matrix, values, weights, levels, coefficients):
    residuals = values - matrix @ coefficients
    return weights @ ((levels - (residuals < 0)) * residuals)


def least_loss(matrix, values, weights, levels):
    """The optimum of the dual linear programme."""
    bounds = np.c_[weights * (levels - 1), weights * levels]
    zero = np.zeros(matrix.shape[1])
    return -linprog(-values, A_eq=sparse.csr_array(matrix.T), b_eq=zero, bounds=bounds).fun


def awkward(seed, size, width):
    """A problem with some of: dummies, ties, repeated rows, zero weights, levels of 0 and 1."""
    rng = np.random.default_rng(seed)
    kinds = [
        lambda: rng.normal(size=size),
        lambda: rng.random(size) < 0.5,
        lambda: rng.random(size) < 0.05,
        lambda: rng.integers(0, 4, size),
    ]
    pool = rng.integers(0, 4, rng.integers(1, 4))
    matrix = np.column_stack([np.ones(size), *(kinds[rng.choice(pool)]() for _ in range(width))])
    values = matrix @ rng.integers(-1, 2, width + 1) + rng.standard_t(2, size) * rng.integers(3)
    values = [values, values.round(), np.maximum(values, 0), 1.0 * (values > 0)][rng.integers(4)]
    if rng.random() < 0.4:
        rows = rng.integers(0, max(size // 3, 1), size)
        matrix, values = matrix[rows], values[rows]
    weights = [np.ones(size), 1.0 * rng.poisson(1, size), rng.exponential(size=size) ** 3]
    weights = weights[rng.integers(3)]
    weights[0] = 1.0
    levels = [
        np.full(size, rng.choice([0, 0.1, 0.25, 0.5, 0.75, 1])),
        rng.random(size),
        rng.choice([0, 0.5, 1], size),
        np.clip(rng.normal(rng.random(), 1, size), 0, 1),
    ][rng.integers(4)]
    return matrix, values, weights, levels


problems = st.builds(
    awkward,
    st.integers(0, 2**32),
    st.sampled_from([1, 2, 5, 12, 40, 200, 1200]),
    st.integers(0, 6),
)


@settings(max_examples=150)
@given(problems)
def test_objective_equals_linprog(problem):
    found = QuantileSolver(*problem[:3]).solve(problem[3])
    assert loss(*problem, found) == pytest.approx(least_loss(*problem), rel=1e-8, abs=1e-7)


@settings(max_examples=150)
@given(problems)
def test_answer_depends_on_neither_order_nor_start_nor_units(problem):
    matrix, values, weights, levels = problem
    rng = np.random.default_rng(0)
    order, units = rng.permutation(len(values)), np.r_[1, rng.lognormal(0, 4, matrix.shape[1] - 1)]
    first = QuantileSolver(matrix, values, weights).solve(levels)
    solver = QuantileSolver(matrix[order] * units, 5 + 3 * values[order], 7 * weights[order])
    second = solver.solve(levels[order], start=rng.normal(size=len(units)) / units)
    np.testing.assert_allclose((matrix * units) @ second, 5 + 3 * matrix @ first, atol=1e-6)


@given(problems)
def test_paths_equal_separate_solutions(problem):
    matrix, values, weights, levels = problem
    solver, steps = QuantileSolver(matrix, values, weights), np.linspace(0, 1, 9)
    for path in (steps, steps[:, None] * levels):
        separate = np.array([solver.solve(step) for step in path])
        np.testing.assert_allclose(solver.path(path), separate, atol=1e-6)
        np.testing.assert_allclose(solver.path(path, separate[::-1]), separate, atol=1e-6)


def test_constant_alone_gives_the_left_inverse():
    values, levels = np.arange(10.0)[::-1], np.linspace(0, 1, 21).round(2)
    found = QuantileSolver(np.ones((10, 1)), values).path(levels)[:, 0]
    np.testing.assert_allclose(found, np.maximum(np.ceil(10 * levels) - 1, 0), atol=1e-12)


def test_collinear_and_unweighted_columns_get_zero():
    x = np.arange(8.0)
    matrix = np.c_[np.ones(8), x, 2 * x + 1, x == 7]
    found = QuantileSolver(matrix, 3 - x, 1.0 * (x < 7)).solve(0.3)
    np.testing.assert_allclose(found, [3, -1, 0, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": np.zeros(3)}, "weights"),
        ({"values": np.array([0, 1, np.nan])}, "finite"),
        ({"matrix": np.arange(3.0)[:, None]}, "constant"),
        ({"levels": 1.5}, "from 0 to 1"),
        ({"levels": np.full(2, 0.5)}, "each step and row"),
    ],
)
def test_bad_input_is_refused(change, message):
    given = {"matrix": np.ones((3, 1)), "values": np.arange(3.0), "levels": 0.5} | change
    levels = given.pop("levels")
    with pytest.raises(CipyError, match=message):
        QuantileSolver(**given).solve(levels)
