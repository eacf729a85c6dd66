"""Several fits side by side."""

import pytest
from numpy.testing import assert_allclose

import cipy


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
