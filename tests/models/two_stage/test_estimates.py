"""Two-stage least squares."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.sandbox.regression.gmm import LinearIVGMM

import cipy
from tests.models.designs import CARD, confounded
from tests.support import unshipped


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
