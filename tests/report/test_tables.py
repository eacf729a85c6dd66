"""Summaries, estimates and comparisons in each format."""

import csv
import io
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cipy

NAMES = {"y": "pay_$ & <b>100%", "d": "=cmd|{d}", "z": "#z^2~", "x1": r"[x]\1*"}


@pytest.fixture(scope="module")
def res():
    sim = cipy.simulate(n=1500, strength=1.5)
    return cipy.fit(sim.formula, sim.data)


@pytest.fixture(scope="module")
def awkward():
    data = cipy.simulate(n=600).data.rename(columns=NAMES)
    res = cipy.fit("`{y}` ~ `{d}` | `{z}` + `{x1}`".format(**NAMES), data, y_grid=12)
    both = cipy.compare({"=a_b & c": res, "<i>50%": res})
    return [res.summary(), res.qte(), res.coefficients(), res.diagnostics(), both]


def test_the_summary_opens_with_the_roles_and_fits_a_terminal(res):
    lines = str(res.summary()).splitlines()
    assert [line.split()[:2] for line in lines[2:6]] == [
        ["Outcome:", "y"],
        ["Treatment:", "d"],
        ["Instrument:", "z"],
        ["Covariates:", "x1"],
    ]
    assert max(map(len, lines)) <= 80
    assert f"{res.params['ATE']:.3f}" in next(line for line in lines if line.startswith("ATE"))


def test_frames_have_their_columns_and_run_through_points_within_doses(res):
    shared = ["estimate", "std_err", "pvalue", "ci_lower", "ci_upper", "band_lower", "band_upper"]
    assert list(res.qte().to_frame()) == ["d1", "d0", "quantile", *shared]
    frame = res.cdf([0.0, 1.0]).to_frame()
    assert frame[["d", "y"]].to_numpy().tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]
    assert_allclose(
        res.dte([0.0, 1.0]).values, np.diff(res.cdf([0, 1]).values.reshape(2, 2).T)[:, 0]
    )


def test_the_statsmodels_attributes_agree_with_the_estimands(res):
    ate = res.ate().to_frame(alpha=0.1).iloc[0]
    assert (res.params["ATE"], res.bse["ATE"]) == (ate["estimate"], ate["std_err"])
    assert res.conf_int(0.1).loc["ATE"].tolist() == [ate["ci_lower"], ate["ci_upper"]]
    assert_allclose(res.tvalues, res.params / res.bse)
    assert_allclose(np.diag(res.cov_params()), res.bse**2)
    assert (res.nobs, res.method, res.params["QTE(0.5)"]) == (1500, "copula", res.qte(0.5).values)


def test_results_work_in_summary_col(res):
    from statsmodels.iolib.summary2 import summary_col

    table = summary_col([res, res.bootstrap(seed=1)], stars=True, info_dict={"N": lambda r: r.nobs})
    assert f"{res.params['ATE']:.4f}***" in table.as_text() and "1500" in table.as_text()


def test_html_is_well_formed_and_keeps_names_as_text(awkward, res):
    for table in awkward:
        tree = ElementTree.fromstring(table._repr_html_())
        assert not {"b", "i"} & {element.tag for element in tree.iter()}
    assert NAMES["y"] in "".join(ElementTree.fromstring(awkward[0].as_html()).itertext())
    assert res._repr_html_() == res.summary().as_html()


def test_markdown_rows_keep_their_number_of_cells(awkward):
    for table in awkward:
        for block in table.as_markdown().split("\n\n"):
            rows = [row.replace(r"\|", "") for row in block.splitlines() if row.startswith("|")]
            assert len({row.count("|") for row in rows}) <= 1 and "<b>" not in block


def test_csv_has_numbers_in_full_and_no_spreadsheet_formulas(awkward):
    for table in awkward:
        cells = [cell for row in csv.reader(io.StringIO(table.as_csv())) for cell in row]
        assert not any(cell.startswith("=") for cell in cells)
    rows = list(csv.DictReader(io.StringIO(awkward[1].as_csv())))
    assert [float(row["estimate"]) for row in rows] == awkward[1].values.tolist()


def test_latex_escapes_names(awkward):
    text = awkward[0].as_latex()
    assert r"pay\_\$ \& \textless{}b\textgreater{}100\%" in text and r"\toprule" in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_with_awkward_names_compiles(awkward, tmp_path):
    body = "\n".join(table.as_latex() for table in awkward)
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "tables.tex").write_text(f"{head}\n{body}\n\\end{{document}}\n")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "tables.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:]
