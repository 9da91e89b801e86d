"""Run the notebooks, or the named ones, and write figures/. --store also saves the outputs."""

import os
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

WIDGET = "application/vnd.jupyter.widget-view+json"


def run(path, store, config):
    notebook = nbformat.read(path, as_version=4)
    print(f"{path.name:32}", end="", flush=True)
    start = time.perf_counter()
    NotebookClient(
        notebook,
        config=config,
        resources={"metadata": {"path": path.parent}},
        record_timing=False,
        store_widget_state=False,
        coalesce_streams=True,
        on_cell_executed=lambda **_: print(".", end="", flush=True),
    ).execute()
    print(f" {time.perf_counter() - start:.0f} s")
    if store:
        # Without its kernel a stored widget is an error message; its still picture is not.
        for cell in notebook.cells:
            for output in cell.get("outputs", []):
                output.get("data", {}).pop(WIDGET, None)
        nbformat.write(notebook, path)


if __name__ == "__main__":
    named = [Path(argument) for argument in sys.argv[1:] if argument != "--store"]
    folder_of_notebooks = Path(__file__).resolve().parents[1]
    figures = folder_of_notebooks.parent / "figures"
    figures.mkdir(exist_ok=True)
    os.environ |= {"FLUIDLIB_FIGURES": str(figures), "FLUIDLIB_PROGRESS": "0"}
    with TemporaryDirectory() as folder:
        # Where there are Unix sockets, the kernels need not listen on the network at all.
        sockets = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
        for path in named or sorted(folder_of_notebooks.glob("*.ipynb")):
            run(path, "--store" in sys.argv, Config({"KernelManager": sockets}))
    print("The figures and tables are in figures/.")
