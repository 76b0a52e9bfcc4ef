"""Importing a library that is installed with an extra."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which comes with gbe-gym[{extra}]. "
            f'In a clone of gbe-gym, run: pip install ".[{extra}]"'
        ) from error
