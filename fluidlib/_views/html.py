"""HTML in which users' text stays text."""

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
