"""Run the vignettes, and render each as a Markdown page with its real output and figures.

A vignette is a script in the percent format: a docstring whose first line is the title, then
``# %% [markdown]`` cells of comment lines and ``# %%`` cells of code.
"""

import argparse
import ast
import contextlib
import io
import re
import sys
import tempfile
import textwrap
import warnings
from collections.abc import Iterator
from os import chdir
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

import cipy

HERE = Path(__file__).resolve().parent


def _show_warning(message: Warning, category: type[Warning], *where: Any) -> None:
    print(textwrap.fill(f"{category.__name__}: {message}", 80, subsequent_indent="  "))


def _run(code: str, script: Path, names: dict[str, Any]) -> str:
    """What a cell prints, with cipy's warnings where they arise. Any other warning is an error."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("always", cipy.CipyWarning)
        warnings.showwarning = _show_warning
        exec(compile(code, script.name, "exec"), names)
    return "\n".join(line.rstrip() for line in printed.getvalue().strip("\n").splitlines())


def _blocks(script: Path, folder: Path) -> Iterator[str]:
    head, *cells = re.split(r"^# %%(.*)\n", script.read_text(encoding="utf-8"), flags=re.M)
    module = ast.parse(head)
    title, _, introduction = (ast.get_docstring(module) or "").partition("\n")
    yield f"# {title}"
    yield f"The output of [`{script.name}`]({script.name})."
    yield introduction.strip()
    cells = ["", "\n".join(head.splitlines()[module.body[0].end_lineno :]), *cells]
    names, figures = {"__name__": "__main__"}, 0
    for marker, body in zip(cells[::2], map(str.strip, cells[1::2]), strict=True):
        if "[markdown]" in marker:
            yield re.sub(r"^# ?", "", body, flags=re.M)
        elif body:
            yield f"```python\n{body}\n```"
            if printed := _run(body, script, names):
                yield f"```text\n{printed}\n```"
        for number in plt.get_fignums():
            figure, figures = plt.figure(number), figures + 1
            name = f"figures/{script.stem}-{figures}.png"
            figure.savefig(folder / name, dpi=100, metadata={"Software": None})
            yield f"![{' '.join(figure.axes[0].get_ylabel().split()) or title}]({name})"
        plt.close("all")


def render(script: Path, folder: Path) -> None:
    """Write one vignette's page and figures into a folder."""
    (folder / "figures").mkdir(exist_ok=True)
    for old in (folder / "figures").glob(f"{script.stem}-*.png"):
        old.unlink()
    page = "\n\n".join(filter(None, _blocks(script, folder)))
    (folder / f"{script.stem}.md").write_text(page + "\n", encoding="utf-8")


def main() -> None:
    """Render the vignettes named, or all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the vignettes to render; all by default")
    parser.add_argument("--check", action="store_true", help="run them, and write nothing")
    arguments = parser.parse_args()
    plt.switch_backend("Agg")
    scripts = [HERE / f"{Path(name).stem}.py" for name in arguments.names]
    with tempfile.TemporaryDirectory() as scratch:
        chdir(scratch)  # files that a vignette saves land here
        for script in scripts or sorted(set(HERE.glob("*.py")) - {Path(__file__).resolve()}):
            print(script.name, file=sys.stderr)
            render(script, Path(scratch) if arguments.check else HERE)
        chdir(HERE)


if __name__ == "__main__":
    main()
