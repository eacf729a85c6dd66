"""The manual's code runs, its links resolve, and the packages are layered as it says."""

import ast
import re

import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
CODE = {
    page: re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    for page in PAGES
}
LAYERS = ["numerics", "formula", "inference", "results", "models"]


@pytest.mark.parametrize("page", [page for page in PAGES if CODE[page]], ids=lambda p: p.name)
def test_code_blocks_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in CODE[page]:
        exec(compile(block, page.name, "exec"), names)
    assert bool(capsys.readouterr().out) == any("print(" in block for block in CODE[page])


def test_the_example_estimator_needs_only_a_line_in_the_table(monkeypatch):
    import cipy
    from cipy.models.table import METHODS, Method

    names, data = {"__name__": "__main__"}, cipy.simulate(n=300).data
    exec(CODE[ROOT / "docs" / "architecture.md"][0], names)
    monkeypatch.setitem(METHODS, "observed", Method("observed", "Observed", ("binary",)))
    res = names["Observed"].from_formula("y ~ d | z", data, y_grid=300).fit(reps=20)
    assert res.params["ATE"] == pytest.approx(data.groupby("d")["y"].mean().diff()[1])


def test_links_resolve():
    broken = [
        (page.name, target)
        for page in [*PAGES, *ROOT.glob("vignettes/*.md"), ROOT / "data" / "README.md"]
        for target in re.findall(r"\]\((?!https?:)([\w./-]+\.\w+)[#)]", page.read_text("utf-8"))
        if not (page.parent / target).exists()
    ]
    assert not broken


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_run_one_way(layer):
    later = tuple(f"cipy.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :])
    for path in (ROOT / "cipy" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not node.module.startswith(later), path.name
