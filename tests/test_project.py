"""The manual's code, the stored notebooks and the environment files."""

import doctest
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from itertools import pairwise
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```(python|pycon)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_code_in_the_manual(page, capsys):
    """A script must print what its `# ->` comments say; a transcript runs as a doctest."""
    namespace = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, namespace)
            assert capsys.readouterr().out.splitlines() == re.findall(r"# -> (.*)", code)
        else:
            test = doctest.DocTestParser().get_doctest(code, namespace, page.name, str(page), 0)
            assert not doctest.DocTestRunner().run(test, clear_globs=False).failed
            namespace = test.globs


@pytest.mark.parametrize(
    "page", [*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([\w./]+\.\w+)[#)]", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_notebooks_are_stored_run_and_without_warnings(path):
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            assert cell["execution_count"] and "NBVAL" not in "".join(cell["source"])
            for output in cell["outputs"]:
                assert output["output_type"] != "error" and output.get("name") != "stderr"
                assert "0%|" not in str(output)  # a progress bar


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/0[1-6]*.ipynb")), ids=lambda p: p.name)
def test_the_papers_chapters_have_folded_solutions(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    solutions = [cell for cell in cells if "hide-cell" in cell["metadata"].get("tags", [])]
    assert 2 <= len(solutions) <= 3
    assert all(
        cell["outputs"] and cell["metadata"]["jupyter"]["source_hidden"] for cell in solutions
    )


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_a_chapter_has_one_title_and_a_caption_for_each_figure(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    title = "".join(cells[0]["source"]).split("\n")[0].removeprefix("# ")
    assert f"[{title}](notebooks/{path.name})" in PAGES[0].read_text("utf-8")
    if path.stem != "00_start_here":
        assert f"[{title}]({path.name})" in (path.parent / "00_start_here.ipynb").read_text("utf-8")
    for cell, following in pairwise(cells):
        has_figure = any("image/png" in own.get("data", {}) for own in cell.get("outputs", []))
        assert has_figure == ("caption" in following["metadata"].get("tags", []))


@pytest.mark.skipif(not shutil.which("make"), reason="there is no make on PATH")
def test_make_ignores_the_env_of_the_shell():
    def plan(*arguments):
        command, shell = (
            ["make", "-nB", "test", *arguments],
            os.environ | {"ENV": "/x/.shrc", "MAKEFLAGS": ""},
        )
        return subprocess.check_output(command, cwd=ROOT, env=shell, text=True)

    assert "venv .venv" in plan() and ".shrc" not in plan() and "venv" not in plan("ENV=")


def test_the_plain_commands_need_no_posix_shell():
    commands = re.search(r"Without make.*?```sh\n(.*?)```", PAGES[0].read_text("utf-8"), re.S)[1]
    assert not re.search(r"&&|\*|bin/|^\. ", re.sub("#.*", "", commands), re.M)


def test_the_test_extra_has_what_the_tests_import():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    listed = {
        re.split("[>=]", p)[0]
        for p in project["dependencies"] + project["optional-dependencies"]["test"]
    }
    code = "\n".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("*.py"))
    imported = set(
        re.findall(r"^ *(?:import|from) (\w+)\b(?:[\w.]* import|[\w.]*$|[\w.]* as)", code, re.M)
    )
    optional = {
        "fluidlib",
        "tests",
        "benchmarks",
        "distributed",
        "nbformat",
    }  # nbclient brings the last
    assert imported - listed - optional - sys.stdlib_module_names == set()


def test_conda_environment_matches_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    wanted = {"python" + project["requires-python"], *project["dependencies"]}
    wanted = wanted.union(*project["optional-dependencies"].values())
    listed = re.findall(r"^ *- (\S+)$", (ROOT / "environment.yml").read_text("utf-8"), re.M)
    assert set(listed) - {"conda-forge", "pip", "pip:"} == wanted


def test_the_benchmarks_use_no_private_names():
    for path in (ROOT / "benchmarks").glob("*.py"):
        assert not re.search(r"fluidlib\._|fl\._|\._source", path.read_text("utf-8")), path
