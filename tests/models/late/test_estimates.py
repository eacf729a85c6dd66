"""Effects for compliers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cipy
from tests.models.designs import confounded, wald_parts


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
