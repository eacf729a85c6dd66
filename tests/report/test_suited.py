"""Output that suits the outcome, and a paper's table."""

import shutil
import subprocess

import numpy as np
import pytest

import cipy

DATA = cipy.simulate(n=1500, strength=2, cluster_size=5).data.assign(g=lambda f: f.index % 6)
FORMULA = "y ~ d | z + x1"


@pytest.mark.parametrize("method", ["copula", "2sls", "late"])
def test_a_yes_or_no_outcome_gets_its_probabilities_and_no_quantiles(method):
    res = cipy.fit(FORMULA, DATA.assign(y=DATA["y"] > 0.5), method=method)
    text = str(res.summary())
    assert "Probability that y = 1" in text and "QTE" not in text
    shown = [float(line.split()[3]) for line in text.splitlines() if line.startswith("d = ")]
    assert np.diff(shown)[0] == pytest.approx(res.params.iloc[0], abs=1e-3)
    assert len(res.params) == (1 if method == "2sls" else 6)
    assert "Quantile" not in str(cipy.compare({"one": res})) + res.plot().get_ylabel()


@pytest.mark.parametrize("y", [DATA["y"].round().clip(0, 4), DATA["y"].clip(lower=0)])
def test_counts_and_mass_points_lead_with_the_distribution(y):
    res = cipy.fit(FORMULA, DATA.assign(y=y))
    text = str(res.summary())
    assert text.index("Effects on the distribution") < text.index("QTE(0.5)")
    assert "distribution" in res.plot().get_ylabel()
    assert "Quantile" in res.plot(quantiles=[0.5, 0.7]).get_ylabel()
    assert "on the distribution" not in str(cipy.fit(FORMULA, DATA).summary())


@pytest.fixture(scope="module")
def table():
    fits = {
        "Copula_1": cipy.fit(FORMULA, DATA, y_grid=20, cluster="cluster"),
        "2SLS & FE": cipy.fit("y ~ x1 | g | I(2 * d) ~ z", DATA, method="2sls"),
    }
    return cipy.compare(fits, stars=True)


def test_a_starred_table_has_errors_beneath_and_the_usual_rows(table):
    lines = str(table).splitlines()
    average = next(k for k, line in enumerate(lines) if line.startswith("Average"))
    assert lines[average].count("***") == 2 and lines[average + 1].count("(") == 2
    for form in (table.as_text, table.as_latex, table.as_html, table.as_markdown, table.as_csv):
        for part in (
            "Observations",
            "First-stage F",
            "Clusters",
            "Fixed effects",
            "300 (cluster)",
            "I(2 ",
        ):
            assert part in form()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_its_latex_compiles(table, tmp_path):
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "table.tex").write_text(preamble + table.as_latex() + r"\end{document}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "table.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0
    assert "$^{***}$" in table.as_latex()
