"""Hooks by which an object is shown. The views fill them in, so no other layer knows how."""

from functools import singledispatch
from typing import Any


@singledispatch
def as_text(thing: object) -> str:
    return object.__repr__(thing)


@singledispatch
def as_html(thing: object) -> str | None:
    return None


@singledispatch
def draw(thing: object, *arguments: Any, **options: Any) -> Any:
    raise TypeError(f"A {type(thing).__name__} cannot be drawn.")


class Shown:
    """Takes its repr and its HTML from the hooks."""

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str | None:
        return as_html(self)
