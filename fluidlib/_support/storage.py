"""What a pickle holds: a format number, the kind of object, and a small state under public names.

A kind, once released, keeps its name and the meaning of its keys. A builder may gain keys that
have defaults; any other change needs a new FORMAT, and a step in `restore` that converts the old.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

from .errors import ModelError, collect_warnings
from .running import one_thread

FORMAT = 1

Record: TypeAlias = tuple[str, dict[str, Any]]  # the kind, and the arguments of its builder
Builder = TypeVar("Builder", bound=Callable[..., Any])

_builders: dict[str, Callable[..., Any]] = {}
_more_keys: dict[str, set[str]] = {}


def builds(kind: str, more_keys: str = "") -> Callable[[Builder], Builder]:
    """Marks the function or class that makes this kind of object from its state.

    `more_keys` names those keys of the state that it takes as ``**keywords``.
    """

    def register(builder: Builder) -> Builder:
        _builders[kind], _more_keys[kind] = builder, set(more_keys.split())
        return builder

    return register


def restore(version: int, kind: str, state: dict[str, Any]) -> Any:
    """Rebuild a stored model or result. `pickle.load` calls this; there is no need to."""
    if version > FORMAT or kind not in _builders:
        raise ModelError(
            f"This {kind} was stored by a later fluidlib (format {version}). Upgrade to open it."
        )
    if unknown := set(state) - _keys(kind):
        raise ModelError(
            f"This {kind} has the parts {sorted(unknown)}, so it was stored by a later fluidlib. "
            "Upgrade to open it."
        )
    with one_thread, collect_warnings():  # the warnings were given when it was first made
        return _builders[kind](**state)


def _keys(kind: str) -> set[str]:
    parameters = inspect.signature(_builders[kind]).parameters.values()
    return {p.name for p in parameters if p.kind != p.VAR_KEYWORD} | _more_keys[kind]


restore.__module__ = "fluidlib"  # the one name of ours that a pickle holds


def reduced(record: Record) -> tuple[Any, ...]:
    """What `__reduce__` returns."""
    return restore, (FORMAT, *record)


def part_record(whole: Callable[[], Record], name: str) -> Record:
    """The record of an attribute of a result, such as the law of Y."""
    return "part", {"whole": whole(), "name": name}


@builds("part")
def _part(whole: Record, name: str) -> Any:
    return getattr(restore(FORMAT, *whole), name)
