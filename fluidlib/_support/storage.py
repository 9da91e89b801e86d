"""What a pickle holds: a format number, the kind of object, and a small state under public names.

A kind, once released, keeps its name and the meaning of its keys. A builder may gain keys that
have defaults; any other change needs a new FORMAT, and a step in `restore` that converts the old.
"""

import inspect
import io
import pickle
import re
import sys
from collections.abc import Callable
from types import CodeType
from typing import Any, TypeAlias, TypeVar

from .errors import ModelError, collect_warnings
from .running import one_thread

FORMAT = 1

Record: TypeAlias = tuple[str, dict[str, Any]]  # the kind, and the arguments of its builder
Builder = TypeVar("Builder", bound=Callable[..., Any])

_builders: dict[str, Callable[..., Any]] = {}
_more_keys: dict[str, set[str]] = {}

PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"

# Releases up to 0.2.0 did not record their Python, so their bytecode has to tell it. The number of
# RESUME differs from 3.13 on. 3.11 and 3.12 differ in some instructions, or in their caches.
_RESUME = {151: ["3.11", "3.12"], 149: ["3.13"], 128: ["3.14"]}
_CACHES = {25: (4, 1), 93: (0, 1), 106: (4, 9), 107: (2, 1), 116: (5, 4), 171: (4, 3)}
_ONLY_IN = {"3.11": {10, 111, 112, 175, 176}, "3.12": {4, 26, 121, 127, 143, 173}}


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


def load_function(stored: bytes, python: str | None = None) -> Any:
    """What cloudpickle made, on that version of Python."""

    def checked_code(*fields: Any) -> CodeType:
        bytecode = next(field for field in fields if isinstance(field, bytes))
        versions = [python] if python else _versions_of(bytecode)
        if PYTHON not in versions:
            raise ModelError(
                f"A rate of this model was stored as code by Python {' or '.join(versions)}, and "
                f"cannot run on Python {PYTHON}. Open it with that Python, or build it again."
            )
        return CodeType(*fields)

    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            found = super().find_class(module, name)
            if module.startswith("cloudpickle") and name == "_builtin_type":
                return lambda kind: checked_code if kind == "CodeType" else found(kind)
            return found

    try:
        return Unpickler(io.BytesIO(stored)).load()
    except ModelError:
        raise
    except Exception as error:
        raise ModelError(
            f"A rate of this model is stored as code, which does not load here ({error!r}). Open "
            "it with the module that defines it, and the Python that stored it."
        ) from error


def _versions_of(bytecode: bytes) -> list[str]:
    operations = bytecode[::2]
    found = [pythons for number, pythons in _RESUME.items() if number in operations]
    versions = found[0] if found else ["unknown"]
    if len(versions) > 1:
        for operation, caches in re.findall(rb"([^\0])(\0*)", operations):
            for k, version in enumerate(versions):
                has_its_caches = _CACHES.get(operation[0], (-1, -1))[k] == len(caches)
                if has_its_caches or operation[0] in _ONLY_IN[version]:
                    return [version]
    return versions
