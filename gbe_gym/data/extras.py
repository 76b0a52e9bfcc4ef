"""Importing a library that is installed with an extra."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs {module}: run pip install "gbe-gym[{extra}]" (in a clone, pip install ".[{extra}]").'
        ) from error
