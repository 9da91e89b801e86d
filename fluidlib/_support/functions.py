"""Functions as bytes. They hold bytecode, which would crash another version of Python."""

import io
import pickle
import re
import sys
from types import CodeType
from typing import Any

from .errors import ModelError

PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"

# Releases up to 0.2.0 did not record their Python, so their bytecode has to tell it. The number of
# RESUME differs from 3.13 on. 3.11 and 3.12 differ in some instructions, or in their caches.
_RESUME = {151: ["3.11", "3.12"], 149: ["3.13"], 128: ["3.14"]}
_CACHES = {25: (4, 1), 93: (0, 1), 106: (4, 9), 107: (2, 1), 116: (5, 4), 171: (4, 3)}
_ONLY_IN = {"3.11": {10, 111, 112, 175, 176}, "3.12": {4, 26, 121, 127, 143, 173}}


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
    versions = next((own for number, own in _RESUME.items() if number in operations), ["unknown"])
    if len(versions) > 1:
        for operation, caches in re.findall(rb"([^\0])(\0*)", operations):
            for k, version in enumerate(versions):
                has_its_caches = _CACHES.get(operation[0], (-1, -1))[k] == len(caches)
                if has_its_caches or operation[0] in _ONLY_IN[version]:
                    return [version]
    return versions
