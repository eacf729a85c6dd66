"""What figures hold."""

import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose

import cipy


@pytest.fixture(scope="module", params=["binary", "ordered", "continuous"])
def res(request):
    data = cipy.simulate(request.param, 1200).data.rename(columns={"y": "$ pay_$", "d": "dose"})
    return cipy.fit("`$ pay_$` ~ dose | z + x1", data, y_grid=20, reps=99)


@pytest.mark.parametrize("kind", ["qte", "cdf", "qsf", "asf", "dte", "dependence", "first_stage"])
def test_each_kind_draws_on_the_users_axes_and_changes_no_setting(res, kind):
    before, ax = dict(plt.rcParams), plt.subplots()[1]
    assert res.plot(kind, ax=ax) is ax
    ax.figure.draw_without_rendering()
    assert len(plt.get_fignums()) == 1 and dict(plt.rcParams) == before
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert legend[-2:] == ["95% pointwise interval", "95% uniform band"]
    assert ax.get_xlabel() in ("Quantile", "dose", r"\$ pay_\$")


def test_a_curve_shows_the_estimates_both_bands_and_zero(res):
    estimate = res.qte([0.25, 0.5, 0.75], d1=1 if res.treatment_type == "ordered" else None)
    ax, frame = estimate.plot(alpha=0.1), estimate.to_frame(alpha=0.1)
    curve, zero = ax.lines
    assert_allclose(curve.get_ydata(), estimate.values)
    assert list(zero.get_ydata()) == [0, 0] and r"\$ pay_\$" in ax.get_ylabel()
    tops = [area.get_paths()[0].vertices[:, 1].max() for area in ax.collections]
    assert_allclose(tops, [frame["band_upper"].max(), frame["ci_upper"].max()])


def test_without_draws_there_is_no_band(res):
    assert not res.bootstrap(reps=0).plot().collections


def test_an_unknown_kind_suggests_the_nearest(res):
    with pytest.raises(cipy.CipyError, match="Did you mean 'first_stage'"):
        res.plot("first stage")
