"""How results are shown: summaries, plots and panels. No layer below knows of it.

It fills in the hooks behind ``repr``, Jupyter's HTML and ``plot``. Matplotlib and ipywidgets are
loaded only when something is drawn.
"""

from . import plots, summaries

__all__ = ["plots", "summaries"]
