import sys
import threading

import pytest

import fluidlib as fl
from fluidlib._queue import psi
from fluidlib._support import running as progress


@pytest.fixture
def shown(monkeypatch):
    """Set once a line has been shown, which a slow solve then waits for."""
    event, progress_bar = threading.Event(), progress.progress_bar

    def watched(**options):
        bar = progress_bar(**options)
        event.set()
        return bar

    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(progress, "progress_bar", watched)
    monkeypatch.delenv("FLUIDLIB_PROGRESS", raising=False)
    return event


def test_a_slow_call_shows_a_line_and_wipes_it(shown, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with progress.working("Solving"):
        progress.report("mesh 3")
        assert shown.wait(30)
    text = capsys.readouterr().err
    assert "Solving: " in text and not text.split("\r")[-2].strip()


def test_a_log_gets_whole_lines(shown, capsys):
    with progress.working("Solving"):
        assert shown.wait(30)
    fl.sweep(lambda k: k, {"k": [1, 2]})
    text = capsys.readouterr().err
    assert text.startswith("Solving: ") and "2/2" in text and "\r" not in text


def test_progress_can_be_switched_off(shown, monkeypatch):
    fl.solve(fl.models.tandem(), progress=False).y.cdf(1)
    monkeypatch.setenv("FLUIDLIB_PROGRESS", "0")
    fl.solve(fl.models.tandem())
    assert not shown.is_set()
    monkeypatch.delenv("FLUIDLIB_PROGRESS")
    fl.solve(fl.models.tandem())
    assert shown.is_set()


def test_progress_leaves_nothing_in_a_notebook(tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.delenv("FLUIDLIB_PROGRESS", raising=False)
    code = (
        "import fluidlib as fl; fl._support.running.DELAY = 0; sol = fl.solve(fl.models.tandem())"
    )
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert [output["data"] for output in notebook.cells[0].outputs] == [{}]


def test_a_very_slow_problem_says_so_first(monkeypatch):
    monkeypatch.setattr(psi, "MULTIPLY_ADDS", 1e3)
    with pytest.raises(RuntimeWarning, match=r"will take about \d+ minutes.*fewer phases"):
        fl.solve(fl.models.bandwidth_sharing())
