"""Chapter 7, with a reader's numbers in the place of its own."""

import json
import re
from pathlib import Path

import pytest

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


@pytest.mark.sample(1)
@pytest.mark.parametrize(
    "old, new, has_a_size",
    [
        ("T = np.array(", "T = 100 * np.array(", True),
        ("T = np.array(", "T = 0.01 * np.array(", True),
        ("[0.5, 6, 8]", "[0.5, 0.8, 1]", False),
    ],
)
def test_the_size_meets_the_risk(old, new, has_a_size, capsys, monkeypatch):
    cells = json.loads((NOTEBOOKS / "07_your_own_model.ipynb").read_text("utf-8"))["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    assert code.count(old) == 1
    monkeypatch.syspath_prepend(NOTEBOOKS)
    exec(code.replace(old, new), names := {})
    printed = capsys.readouterr().out
    assert "nan" not in printed and ("needs no buffer" in printed) != has_a_size
    if has_a_size:
        size = float(re.search(r"buffer: (\S+),", printed)[1])
        assert 0.8e-6 < names["sol"].y.sf(size) <= 1e-6
