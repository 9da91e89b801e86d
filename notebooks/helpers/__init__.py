"""Drawing and table code for the notebooks, kept out of the way of the story."""

from .output import bound, round_up, show, table

__all__ = ["bound", "round_up", "show", "table"]
