"""Distribution regression under exogeneity."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import ndtr

import cipy
from tests.models.designs import confounded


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
