"""Requests that are too large, and first stages that only look strong."""

import numpy as np
import pandas as pd
import pytest

import cipy

DATA = cipy.simulate("continuous", 600, strength=2).data
FORMULA = "y ~ d | z + x1"


@pytest.mark.parametrize(
    "call",
    [
        lambda: cipy.fit(FORMULA, DATA, reps=100_000).cdf(),
        lambda: cipy.fit(FORMULA, DATA).qsf(np.linspace(0.01, 0.99, 10_000)),
        lambda: cipy.fit(FORMULA, DATA, reps=100_000, bootstrap="weighted"),
        lambda: cipy.fit(FORMULA, DATA, y_grid=np.linspace(-2, 2, 5000), d_grid=500),
        lambda: cipy.fit("y ~ d | z + bs(x1, df=1500)", pd.concat([DATA] * 100)),
        lambda: cipy.fit(
            "y ~ d | z + C(g)", pd.concat([DATA] * 100).assign(g=np.arange(60_000) % 1500)
        ),
    ],
)
def test_a_product_past_its_limit_is_refused(call):
    with pytest.raises(cipy.CipyError, match=r"the limit is [\d,]+\..*CIPY_MEMORY_GB"):
        call()


def test_the_limits_follow_the_memory_allowed(monkeypatch):
    res = cipy.fit(FORMULA, DATA, y_grid=10)
    monkeypatch.setenv("CIPY_MEMORY_GB", "0.001")
    with pytest.raises(cipy.CipyError, match="the limit is 7,500"):
        res.qte()


def irrelevant():
    return DATA.assign(z=np.random.default_rng(0).normal(size=600), g=DATA.index % 40)


@pytest.mark.parametrize("method", ["2sls", "copula", "control_function"])
def test_one_far_row_does_not_make_an_instrument_strong(method):
    data = irrelevant()
    data.loc[0, ["z", "d"]] = 300.0, 40.0
    with pytest.warns(cipy.WeakIdentificationWarning, match="F of z .* rests on a few rows"):
        cipy.fit(
            FORMULA, data, method=method, reps=0, **({} if method == "2sls" else {"y_grid": 8})
        )


def test_nor_do_a_few_rows_that_agree_or_one_cluster_for_each_value():
    data = irrelevant().assign(d=lambda f: f["d"] > f["d"].median())
    data["z"] = data.index.isin(data.index[data["d"]][:5])
    with pytest.warns(cipy.WeakIdentificationWarning, match="rests on a few rows"):
        cipy.fit("y ~ d | z", data, method="2sls")
    with pytest.warns(cipy.WeakIdentificationWarning, match="a few clusters of g"):
        cipy.fit("y ~ d | C(g)", irrelevant(), method="2sls", cluster="g")
    assert cipy.fit(FORMULA, DATA, method="2sls", cluster=DATA.index % 8).diagnostics()["ok"].all()


def test_compliers_do_not_rest_silently_on_a_thin_value():
    data = cipy.simulate(n=900, strength=2).data
    data.loc[data.index[data["d"] == 1][:3], "z"] = 5.0
    assert "treated at z = 1, but not at 0" in " ".join(
        str(cipy.fit(FORMULA, data, method="late").summary()).split()
    )
    with pytest.warns(cipy.WeakIdentificationWarning, match="z = 5, which has only 3 rows"):
        cipy.fit(FORMULA, data, method="late", between=(0, 5), y_grid=8)
    res = cipy.fit(FORMULA, data, y_grid=8)
    with pytest.warns(cipy.WeakIdentificationWarning, match="z = 5, which has only 3 rows"):
        res.ate(population="compliers")
