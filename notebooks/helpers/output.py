"""Show figures and tables. Under `make reproduce`, also write the named ones to figures/."""

import csv
import io
import math
import os
from pathlib import Path

from IPython.display import Image, Markdown, display
from matplotlib.figure import Figure

import fluidlib as fl


def _file(name, suffix):
    folder = os.environ.get("FLUIDLIB_FIGURES")
    return Path(folder, name + suffix) if folder and name else None


def show(draw, *arguments, name=None, size=(8, 3.1)):
    """Display the figure that draw(figure, *arguments) fills."""
    picture = io.BytesIO()
    with fl.plotting.style():
        figure = Figure(size)
        draw(figure, *arguments)
        figure.savefig(picture, format="png", dpi=130)
        if png := _file(name, ".png"):
            figure.savefig(png, dpi=200, metadata={"Software": None})
            undated = {"CreationDate": None, "Creator": None, "Producer": None}
            figure.savefig(_file(name, ".pdf"), metadata=undated)
    display(Image(picture.getvalue(), width=round(100 * size[0])))


def table(header, rows, name=None):
    rows = [[str(cell) for cell in row] for row in (header, *rows)]
    if path := _file(name, ".csv"):
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows(rows)
    rows.insert(1, ["---"] * len(header))
    lines = ("| " + " | ".join(row).replace("*", r"\*") + " |" for row in rows)
    display(Markdown("\n".join(lines)))


def round_up(size, digits=3):
    """To so many significant digits. A size that is rounded down would miss its target."""
    unit = 10.0 ** (math.floor(math.log10(size or 1)) + 1 - digits)
    return float(f"{math.ceil(size / unit) * unit:.{digits}g}")


def bound(value, floor=1e-12):
    """An error to two digits, or a bound where its digits are round-off."""
    return f"< {floor:.0e}" if abs(value) < floor else f"{abs(value):.1e}"
