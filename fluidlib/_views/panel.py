"""Controls that redraw a figure."""

import inspect
import io
import math
from base64 import b64encode
from collections.abc import Callable, Iterator, Mapping
from html import escape
from numbers import Real
from typing import Any, TypeAlias, cast

import ipywidgets
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from .._support.errors import ConvergenceError, ModelError, collect_warnings
from .style import style
from .summaries import plain

Control: TypeAlias = tuple[float, ...] | list[Any]
Facts: TypeAlias = Mapping[str, str] | None

_DPI = 100
_ALERT = (
    "line-height:1.4;margin:0.3em 0;padding:0.3em 0.6em;max-width:66em;"
    "color:#3d2e00;background:#fff3cd;border-left:4px solid #e69f00"
)
_BUSY = '<span role="status" style="font-style:italic">⏳ Working…</span>'


def _summary(facts: Mapping[str, str], notes: list[str]) -> str:
    fact = '<span style="white-space:nowrap;margin-right:1.6em">{}: <b>{}</b></span>'
    parts = [fact.format(escape(str(k)), escape(str(v))) for k, v in facts.items()]
    parts += [f'<div role="alert" style="{_ALERT}">⚠ {escape(note)}</div>' for note in notes]
    return plain(" ".join(parts))


def defaults(function: Callable[..., Any]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


def control_widget(
    name: str, control: Control, default: Any, meaning: str = ""
) -> ipywidgets.ValueWidget:
    text = f"{meaning}, {name}" if meaning else name
    looks: dict[str, Any] = {
        "description": text,
        "tooltip": text,
        "style": {"description_width": f"{max(7 + 11 * bool(meaning), 0.5 * len(text) + 2):.1f}em"},
        "layout": {"width": "470px", "max_width": "100%"},
    }
    if isinstance(control, tuple) and not all(isinstance(v, Real) for v in control):
        control = list(control)
    if isinstance(control, list) and control:
        options = [(str(option), option) for option in control]
        return ipywidgets.Dropdown(
            options=options, value=default if default in control else control[0], **looks
        )
    if (
        not isinstance(control, tuple)
        or len(control) not in (2, 3)
        or not control[0] < control[1]
        or min(control[2:], default=1) <= 0
    ):
        raise ModelError(
            f"The control {name!r} must be (low, high), (low, high, step) or a list of choices."
        )
    low, high, *steps = control
    # Solving while the handle is dragged would queue up answers that nobody waits for.
    looks |= {"min": low, "max": high, "continuous_update": False}
    value = default if isinstance(default, int | float) else (low + high) / 2
    if steps and all(isinstance(number, int) for number in control):
        return ipywidgets.IntSlider(round(value), step=steps[0], **looks)
    step = steps[0] if steps else float(f"{(high - low) / 100:.0e}")
    readout = f".{max(0, 1 - math.floor(math.log10(step)))}f" if step > 1e-4 else ".2e"
    return ipywidgets.FloatSlider(value, step=step, readout_format=readout, **looks)


def _parts(widget: ipywidgets.Widget) -> Iterator[ipywidgets.Widget]:
    """The widgets within one. Each layout and style is a widget too."""
    looks = [getattr(widget, name, None) for name in ("layout", "style")]
    for part in (*getattr(widget, "children", ()), *looks):
        if isinstance(part, ipywidgets.Widget):
            yield from _parts(part)
            yield part


class Panel(ipywidgets.VBox):
    """Controls, and a figure that follows them.

    Where there is no kernel, as on a code host, it shows as the figure alone.

    Parameters
    ----------
    draw : callable
        ``draw(figure, **values)`` fills an empty Matplotlib figure, and may return a dict of
        facts to show as text. Its default arguments are the first values. If it raises, the
        panel shows the reason instead of a figure.
    controls : dict
        For each argument ``(low, high)``, ``(low, high, step)`` or a list of choices. Three
        integers give a slider of integers.
    size : (float, float), optional
        Of the figure, in inches.
    meanings : dict, optional
        For each control a few words that say what it is, to show before its name.

    Attributes
    ----------
    controls : dict of widgets
        Set ``controls[name].value`` to move one from code.
    facts : dict
        What is shown now.
    """

    def __init__(
        self,
        draw: Callable[..., Facts],
        controls: Mapping[str, Control],
        size: tuple[float, float] = (8, 3),
        *,
        meanings: Mapping[str, str] | None = None,
    ) -> None:
        self._draw, self._size, first = draw, size, self._first_values(draw)
        self.controls = {
            name: control_widget(name, c, first.get(name), (meanings or {}).get(name, ""))
            for name, c in controls.items()
        }
        self.facts: dict[str, str] = {}
        self._text = ipywidgets.HTML(layout={"min_height": "3.4em"})
        # One image that changes in place does not flicker, and pyplot never holds its figures.
        self._image = ipywidgets.Image(
            format="png", layout={"width": f"{size[0] * _DPI}px", "max_width": "100%"}
        )
        self._busy = ipywidgets.HTML(_BUSY, layout={"visibility": "hidden", "height": "1.8em"})
        row = ipywidgets.Box(list(self.controls.values()), layout={"flex_flow": "row wrap"})
        super().__init__([row, self._busy, self._text, self._image])
        for widget in self.controls.values():
            widget.observe(lambda change: self._refresh(), "value")
        self._refresh()

    def _first_values(self, draw: Callable[..., Facts]) -> dict[str, Any]:
        return defaults(draw)

    def _figure(self) -> Figure:
        return FigureCanvasAgg(Figure(self._size, _DPI)).figure

    def _values(self) -> dict[str, Any]:
        """The current values, without the noise that steps of 0.1 leave."""
        values = {name: widget.value for name, widget in self.controls.items()}
        return {k: float(f"{v:.12g}") if isinstance(v, float) else v for k, v in values.items()}

    def close(self) -> None:
        """Release the panel, and every widget in it."""
        for widget in _parts(self) if self.comm is not None else ():
            widget.unobserve_all()
            widget.close()
        super().close()

    def _refresh(self) -> None:
        self._busy.layout.visibility = "visible"
        try:
            self._redraw()
        finally:
            self._busy.layout.visibility = "hidden"

    def _redraw(self) -> None:
        picture = io.BytesIO()
        with collect_warnings() as notes, style():
            try:
                figure = self._figure()
                self.facts = dict(self._draw(figure, **self._values()) or {})
                # savefig would draw it twice.
                canvas = cast(FigureCanvasAgg, figure.canvas)
                canvas.print_png(picture, pil_kwargs={"compress_level": 1})
            except Exception as error:  # a traceback would go unseen, and leave a stale figure
                ours = isinstance(error, ModelError | ConvergenceError)
                self.facts, picture = {}, io.BytesIO()
                notes[:] = [str(error) if ours else f"This setting failed: {error!r}."]
        self._notes = list(dict.fromkeys(notes))
        self._text.value = _summary(self.facts, self._notes)
        if picture.tell():
            self._image.value = picture.getvalue()
        self._image.layout.visibility = "visible" if picture.tell() else "hidden"

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value!r}" for name, value in self._values().items())
        facts = "".join(f"; {name}: {value}" for name, value in self.facts.items())
        return f"<{type(self).__name__}. {'. '.join([values + facts, *self._notes])}>"

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        bundle = super()._repr_mimebundle_(**options) | {"text/plain": repr(self)}
        if self._image.layout.visibility == "visible":
            bundle["image/png"] = b64encode(self._image.value).decode()
        return bundle
