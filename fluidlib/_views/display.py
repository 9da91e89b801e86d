"""Compact summaries for Jupyter."""

from collections.abc import Iterable, Sequence
from html import escape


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


class Summarised:
    """Gives a class its repr and its HTML from one list of facts."""

    def _facts(self) -> dict[str, str]:
        raise NotImplementedError

    def _title(self) -> str:
        return type(self).__name__

    def __repr__(self) -> str:
        facts = "; ".join(f"{name}: {value}" for name, value in self._facts().items())
        return f"<{self._title()}. {facts}>"

    def _repr_html_(self) -> str:
        return html_table(self._title(), self._facts().items())


def error_bound(error: float | None) -> str:
    """An error estimate as the next power of ten, since its own digits mean little."""
    if error is None:
        return "not estimated (the mesh was given)"
    return f"below {next(10.0**k for k in range(-11, 309) if error < 10.0**k):.0e}"
