"""The spellings of a formula, the roles that they give, and the formulas that are refused."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cipy


@pytest.fixture(scope="module")
def data():
    frame, rng = cipy.simulate("continuous", 400, covariates=2).data, np.random.default_rng(1)
    return frame.assign(z2=rng.normal(size=400), g=rng.choice(list("abc"), 400))


def design(formula, data, **options):
    return cipy.CopulaIV.from_formula(formula, data, **options).design


def roles(formula, data, **options):
    read = design(formula, data, **options)
    return read.treatment_terms.names, read.instrument_terms.names, read.x_names[1:]


@pytest.mark.parametrize(
    ("formula", "treatment", "instruments", "covariates"),
    [
        ("y ~ d | z", ["d"], ["z"], []),
        ("y ~ d | z + x1 + x2", ["d"], ["z"], ["x1", "x2"]),
        ("y ~ d | z + z2", ["d"], ["z"], ["z2"]),
        ("y ~ d + x1 | z + z2 + x1", ["d"], ["z", "z2"], ["x1"]),
        ("y ~ x1 + d | x1 + z", ["d"], ["z"], ["x1"]),
        ("y ~ x1 + [d ~ z + z2]", ["d"], ["z", "z2"], ["x1"]),
        ("y ~ [d ~ z + z2]", ["d"], ["z", "z2"], []),
        ("y ~ d | z:x1 + x1 + z", ["d"], ["z", "z:x1"], ["x1"]),
        ("y ~ d | z:x1 + x1", ["d"], ["z:x1"], ["x1"]),
        ("y ~ d | z*x1", ["d"], ["z", "z:x1"], ["x1"]),
        ("y ~ d + I(d**2) | z", ["d", "I(d ** 2)"], ["z"], []),
        ("y ~ d + d:x1 | z + x1", ["d", "d:x1"], ["z"], ["x1"]),
        ("y ~ d | z + .", ["d"], ["z"], ["x1", "x2", "z2", "g[T.b]", "g[T.c]"]),
        ("y ~ d | z + . - g", ["d"], ["z"], ["x1", "x2", "z2"]),
        ("y ~ d\n  | z\n  + x1", ["d"], ["z"], ["x1"]),
    ],
)
def test_spellings(data, formula, treatment, instruments, covariates):
    assert roles(formula, data) == (tuple(treatment), tuple(instruments), tuple(covariates))


def test_the_dot_leaves_out_weights_and_clusters(data):
    found = roles("y ~ d | z + .", data.assign(z2=data["z2"] ** 2), weights="z2", cluster="g")
    assert found[2] == ("x1", "x2")


def test_each_role_may_be_an_expression(data):
    read = design("np.exp(y) ~ I(d > d.median()) | I(z2 > 0) + x1", data)
    assert_allclose(read.y, np.exp(data["y"]))
    assert (read.treatment.kind, read.d.mean()) == ("binary", 0.5)


def test_a_spline_alone_stands_for_its_variable(data):
    read = design("y ~ bs(d, df=4) | z", data)
    assert (read.treatment.name, len(read.treatment_terms.names)) == ("d", 4)
    assert_allclose(read.d, data["d"])


def test_doses_that_differ_only_by_rounding_interpolate_exactly(data):
    d = data["d"].round(1) + 1e-15 * (np.arange(400) % 2)
    assert_allclose(design("y ~ d + I(d**2) | z", data.assign(d=d)).dose_base(1.07), [1.07, 1.1449])


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (lambda d: d > 0, "binary"),
        (lambda d: np.digitize(d, [-1, 0, 1]), "ordered"),
        (lambda d: pd.qcut(d, 10, labels=False), "ordered"),
        (lambda d: pd.qcut(d, 11, labels=False), "continuous"),
        (lambda d: pd.qcut(d, 12, labels=list("abcdefghijkl")), "ordered"),
        (lambda d: np.maximum(d, np.sort(d)[19]), "censored"),
        (lambda d: np.maximum(d, np.sort(d)[18]), "continuous"),
        (lambda d: d, "continuous"),
    ],
)
def test_the_treatments_type_is_read_from_its_values(data, values, kind):
    assert design("y ~ d | z", data.assign(d=values(data["d"]))).treatment.kind == kind


def test_the_type_can_be_overridden_where_that_makes_sense(data):
    coarse = data.assign(d=pd.qcut(data["d"], 12, labels=False))
    assert design("y ~ d | z", coarse, treatment_type="ordered").treatment.kind == "ordered"
    with pytest.raises(cipy.DataError, match="does not suit d"):
        design("y ~ d | z", data, treatment_type="binary")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1 | d | z", r"y ~ x1 \+ \[d ~ z\]"),
        ("y ~ d + x1 | z", r"y ~ d \| z \+ x1"),
        ("y ~ d + x1", r"no instrument.*y ~ d \| z \+ x1"),
        ("y ~ d | 1", "no instrument"),
        ("~ d | z", "no outcome"),
        ("y + x1 ~ d | z", "one outcome"),
        ("y ~ d | z + xx1", "no column 'xx1'. Did you mean 'x1'"),
        ("y ~ d | z + np.log(X1)", "Did you mean 'x1'"),
        ("y ~ d | d", "two roles"),
        ("y ~ d | z + y", "y is the outcome"),
        ("y ~ d | z + x1^2", r"I\(x1\*\*2\)"),
        ("y ~ d | z + x1**2", r"I\(x1\*\*2\)"),
        ("y ~ d | z + I(x1^2)", r"Write \*\*"),
        ("y ~ d | z - 1", "constant"),
        ("y ~ d | z + (x1", "could not be read"),
        ("y ~ d | z + nowhere(x1)", "'nowhere' .* is not defined"),
        ("y ~ d + d:z | z", "two roles"),
        ("y ~ d | did(z)", "two columns"),
        ("y ~ z | did(z, g)", r"I\(z \* g\)"),
        ("", "no outcome"),
        (None, "must be text"),
    ],
)
def test_refused_formulas(data, formula, message):
    with pytest.raises(cipy.FormulaError, match=message):
        cipy.fit(formula, data)


def test_an_unknown_option_or_method_suggests_the_nearest(data):
    with pytest.raises(cipy.CipyError, match="Did you mean 'penalty'"):
        cipy.fit("y ~ d | z", data, penalti=1)
    with pytest.raises(cipy.CipyError, match="Did you mean 'cluster'"):
        cipy.fit("y ~ d | z", data, clusters="g")
    with pytest.raises(cipy.CipyError, match="Did you mean 'control_function'"):
        cipy.fit("y ~ d | z", data, method="control function")


def test_a_method_refuses_a_treatment_that_it_cannot_take(data):
    with pytest.raises(cipy.CipyError, match="d is continuous.*'copula', 'control_function'"):
        cipy.fit("y ~ d | z", data, method="rotated_qr")


def test_a_model_class_gives_what_fit_gives(data):
    model = cipy.CopulaIV.from_formula("y ~ d | z", data, y_grid=20)
    assert model.fit(seed=3).bse.equals(cipy.fit("y ~ d | z", data, y_grid=20, seed=3).bse)


TERMS = ["x1", "x2", "g", "C(g)", "x1:x2", "I(x1**2)", "bs(x2, df=4)", "z2", "g:x1"]
ODD = ["y", "d", "z", ".", "1", "0", "np.log(x1)", "I(d > 0)", "C(z)", "did(z, g)", "`a b`", "2"]
sums = st.lists(st.sampled_from(TERMS), unique=True, max_size=4).map(
    lambda terms: "".join(f" + {term}" for term in terms)
)
soup = st.recursive(
    st.sampled_from(TERMS + ODD),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            ["{} + {}", "{}:{}", "({})*{}", "{} - {}", "{} | {}", "[{} ~ {}]", "{}/{}"]
        ),
        inner,
        inner,
    ),
    max_leaves=4,
)


@settings(max_examples=25)
@given(sums)
def test_three_spellings_give_one_design(data, x):
    bar, ivreg, bracket = (
        design(formula, data).exogenous()
        for formula in (f"y ~ d | z{x}", f"y ~ d{x} | z{x}", f"y ~ 1{x} + [d ~ z]")
    )
    assert np.array_equal(bar, ivreg) and np.array_equal(bar, bracket)


@settings(max_examples=150)
@given(
    st.one_of(
        st.builds("y ~ d | z + {}".format, soup),
        st.builds("y ~ {} | {}".format, soup, soup),
        st.builds("{} ~ {}".format, soup, soup),
        st.text("ydzx1 ~|+*:()[]`.^-I'", max_size=14),
    )
)
def test_a_generated_formula_fits_or_raises_a_cipy_error(data, formula):
    try:
        res = cipy.fit(formula, data, reps=0, y_grid=3)
    except cipy.CipyError as error:
        assert len(str(error)) > 20
    else:
        assert np.isfinite(res.cdf().values).all()


PIECES = [
    *("y", "d", "z", "x1", "g", "1", "0", "2", ".", "`a b`", "np.log", "I", "C", "bs", "did", "i"),
    *"~~||++-*:^/()()[]{},#`'\"",
    *(" ", "**", "%in%", "lambda v: v", "df=4", "=", "\\", "\n", "i.g", "-1"),
]
FUZZED = cipy.simulate(n=120).data.assign(g=lambda f: f.index % 3, **{"a b": 1.0})


@settings(max_examples=600)
@given(
    st.sampled_from(["", "y ~ ", "y ~ d | z + ", "y ~ x1 | g | d ~ ", "y ~ d | z + I("]),
    st.lists(st.sampled_from(PIECES), max_size=9),
)
def test_fuzzed_formulas_raise_nothing_but_our_error(start, pieces):
    try:
        res = cipy.fit(start + "".join(pieces), FUZZED, method="2sls", reps=0)
    except cipy.CipyError as error:
        assert str(error)
    else:
        assert res.nobs == 120
