"""The repr and the HTML of models and results, both from one list of facts."""

import math
from collections.abc import Iterable, Sequence
from functools import singledispatch
from html import escape

import numpy as np

from .._at_a_time.results import LawAtATime
from .._dg.operators import Operators
from .._laws.distribution import Distribution, measure_of, source_of
from .._long_run.solution import Overflow, Solution
from .._model.model import Model, c_rates, every_generator, generators_of, has_y, r_rates
from .._model.piecewise import Piecewise, piece_name
from .._passages.results import Arrival, FirstExit, FirstReturn
from .._simulation.samples import Averages, Exits, Path, Returns, States, average
from .._study import Sweep
from .._support.errors import collect_warnings
from .._support.showing import Shown, as_html, as_text

Summary = tuple[str, dict[str, str]]  # a title, and facts by name

_ROWS_SHOWN = 12


def error_bound(error: float | None) -> str:
    """An error estimate as the next power of ten, since its own digits mean little."""
    if error is None:
        return "not estimated (the mesh was given)"
    return f"below {next(10.0**k for k in range(-11, 309) if error < 10.0**k):.0e}"


def losses(sol: Solution) -> dict[str, str]:
    """What the capacities cut off, or for a production line what they let through."""
    if throughput := getattr(sol.model, "throughput", None):
        return {"throughput": f"{throughput(sol):.4g}"}
    capacities = {"x": sol.model.capacity, "y": sol.model.y_capacity}
    return {
        f"overflow rate of {name.upper()}": f"{getattr(sol.overflow, name):.3g}"
        for name, capacity in capacities.items()
        if math.isfinite(capacity)
    }


@singledispatch
def _summary(thing: object) -> Summary:
    return type(thing).__name__, {}


def _quietly(thing: Shown) -> Summary:
    """It shows the error, so a warning would be no news."""
    with collect_warnings():
        return _summary(thing)


def _accuracy(result: object) -> dict[str, str]:
    source = source_of(result)
    paths = {"method": "DG, and exact paths where it is rough"} if source.has_used_paths else {}
    return {"error": error_bound(source.error), **paths}


@as_text.register
def _(thing: Shown) -> str:
    title, facts = _quietly(thing)
    return f"<{title}. {'; '.join(f'{name}: {value}' for name, value in facts.items())}>"


@as_html.register
def _(thing: Shown) -> str:
    title, facts = _quietly(thing)
    return html_table(title, facts.items())


@_summary.register
def _(law: Distribution) -> Summary:
    measure = measure_of(law)
    facts = {} if abs(measure.mass - 1) < 1e-7 else {"total mass": f"{measure.mass:.6g}"}
    facts |= {f"P({measure.name} = 0)": f"{law.prob_zero:.6g}", "mean": f"{law.mean():.6g}"}
    if isinstance(law, LawAtATime) or source_of(law).error is not None:
        facts |= _accuracy(law)
    return f"Law of {measure.name}", facts


@_summary.register
def _(sol: Solution) -> Summary:
    model, facts = sol.model, {"P(X = 0)": f"{sol.x.prob_zero:.5g}", "E[X]": f"{sol.x.mean():.5g}"}
    if not has_y(model):
        if math.isfinite(model.capacity):
            facts["P(X full)"] = f"{sol.x.prob_full:.3g}"
        return "Stationary law", facts | losses(sol)
    facts |= {"P(Y = 0)": f"{sol.y.prob_zero:.5g}", "E[Y]": f"{sol.y.mean():.5g}"}
    if math.isfinite(model.y_capacity):
        facts["P(Y full)"] = f"{sol.y.prob_full:.3g}"
    else:
        facts["drift of Y"] = f"{sol.drift:.5g}"
    accuracy = {"error": error_bound(sol.error), "mesh": str(sol.mesh)}
    return "Stationary law", facts | losses(sol) | accuracy


@_summary.register
def _(ret: FirstReturn) -> Summary:
    return "First return of Y to zero", {
        "probability": f"{ret.probability:.5g}",
        "mean time": f"{ret.time.mean():.5g}",
        **_accuracy(ret),
        "mesh": str(ret.mesh),
    }


@_summary.register
def _(out: FirstExit) -> Summary:
    return "First exit", {
        "P(low first)": f"{out.prob_low:.5g}",
        "P(high first)": f"{out.prob_high:.5g}",
        **_accuracy(out),
        "mesh": str(out.mesh),
    }


@_summary.register
def _(arrival: Arrival) -> Summary:
    return "Arrival at one end", {"probability": f"{arrival.probability:.5g}"}


@_summary.register
def _(overflow: Overflow) -> Summary:
    return "Overflow", {"of X": f"{overflow.x:.3g}", "of Y": f"{overflow.y:.3g}"}


@_summary.register
def _(ops: Operators) -> Summary:
    rising, falling, resting = (np.count_nonzero(ops.sign == s) for s in (1, -1, 0))
    unknowns = f"{ops.sign.size} ({rising} rising, {falling} falling, {resting} resting)"
    return "DG operators", {"unknowns": unknowns, "mesh": str(ops.mesh)}


@_summary.register
def _(study: Sweep) -> Summary:
    kinds, counts = np.unique(study.status, return_counts=True)
    return "Sweep", {
        "grid": " × ".join(f"{len(axis)} {name}" for name, axis in study.axes.items()),
        "points": ", ".join(f"{n} {kind}" for kind, n in zip(kinds, counts, strict=True)),
    }


@_summary.register
def _(runs: Returns) -> Summary:
    facts = {"paths": f"{runs.time.size:,}", "returned": f"{runs.returned.sum():,}"}
    if runs.returned.any():
        facts["their mean time"] = str(average(runs.time[runs.returned]))
    return "Simulated first returns", facts


@_summary.register
def _(runs: Exits) -> Summary:
    facts = {"paths": f"{runs.time.size:,}", "P(low first)": str(runs.prob_low)}
    facts["P(high first)"] = str(runs.prob_high)
    if runs.returned.any():
        facts["their mean time"] = str(average(runs.time[runs.returned]))
    return "Simulated first exits", facts


@_summary.register
def _(runs: Averages) -> Summary:
    facts = {"P(X = 0)": str(runs.prob_x_zero), "E[X]": str(runs.mean_x)}
    if runs.has_y:
        facts |= {"P(Y = 0)": str(runs.prob_y_zero), "E[Y]": str(runs.mean_y)}
    return "Simulated stationary law", facts


@_summary.register
def _(states: States) -> Summary:
    facts = {"paths": f"{states.x.size:,}", "E[X]": str(average(states.x))}
    return f"Simulated states at t = {states.t:g}", facts | {"E[Y]": str(average(states.y))}


@_summary.register
def _(path: Path) -> Summary:
    return "Simulated path", {"horizon": f"{path.time[-1]:g}", "points": f"{path.time.size:,}"}


@as_text.register
def _(model: Model) -> str:
    shown = ", ".join(map(repr, model.phases[:_ROWS_SHOWN]))
    more = ", ..." * (len(model.phases) > _ROWS_SHOWN)
    return f"<Model. {_size(model)}: {shown}{more}; {_extent(model)}>"


@as_html.register
def _(model: Model) -> str:
    c, r = c_rates(model), r_rates(model)
    varies = any(map(callable, generators_of(model).pieces))
    rows: list[tuple[object, ...]] = [
        (
            label,
            "f(x)"
            if varies
            else " or ".join(dict.fromkeys(f"{abs(T[i, i]):g}" for T in every_generator(model))),
            _in_words(c[i]),
            _in_words(r[i]),
        )
        for i, label in enumerate(model.phases[:_ROWS_SHOWN])
    ]
    rows += [("...", "", "", "")] * (len(model.phases) > _ROWS_SHOWN)
    header = ("phase", "left at rate", "c, the rate of X", "r, the rate of Y")
    columns = slice(None if has_y(model) else -1)
    title = f"Model: {_size(model)}, {_extent(model)}"
    return html_table(title, [row[columns] for row in rows], header[columns])


def _size(model: Model) -> str:
    return f"{len(model.phases)} phase{'s' * (len(model.phases) > 1)}"


def _extent(model: Model) -> str:
    parts = ["X unbounded" if math.isinf(model.capacity) else f"capacity {model.capacity:g}"]
    parts += [f"y_capacity {model.y_capacity:g}"] * math.isfinite(model.y_capacity)
    rules = "on_empty", "on_full", "on_x", "on_y", "while_y_empty", "while_y_full", "while_y_above"
    return ", ".join(parts + [name for name in rules if getattr(model, name) is not None])


def _in_words(rate: Piecewise) -> str:
    parts = [] if rate.at_zero is None else [f"{rate.at_zero:g} at 0"]
    parts += [
        f"{piece_name(p)} below {b:g}" for p, b in zip(rate.pieces, rate.breaks, strict=False)
    ]
    parts.append(("then " if parts else "") + piece_name(rate.pieces[-1]))
    parts += [] if rate.at_capacity is None else [f"{rate.at_capacity:g} when full"]
    return ", ".join(parts)


def plain(html: str) -> str:
    """HTML in which a dollar sign is not the start of a formula."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>'


def html_table(title: str, rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    """A small table. Every cell is escaped, and MathJax is told to leave it alone."""

    def line(cells: Sequence[object], tag: str) -> str:
        inner = (f'<{tag} style="text-align:left">{escape(str(c))}</{tag}>' for c in cells)
        return f"<tr>{''.join(inner)}</tr>"

    head = f"<thead>{line(header, 'th')}</thead>" if header else ""
    body = "".join(line(row, "td") for row in rows)
    return plain(
        f'<b>{escape(title)}</b><table style="margin-left:0">{head}<tbody>{body}</tbody></table>'
    )
