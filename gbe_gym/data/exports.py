"""A package's public names, each imported when it is first used."""

import importlib
import sys
from collections.abc import Callable
from typing import Any


def lazily(
    package: str, names: dict[str, str], *submodules: str
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Return its `__getattr__` and `__dir__`. `names` has, for each module, the names that it holds."""
    modules = {name: module for module, own in names.items() for name in own.split()}

    def find(name: str) -> Any:
        if name in submodules:
            return importlib.import_module(f"{package}.{name}")
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(modules[name]), name)

    return find, lambda: sorted({*vars(sys.modules[package]), *modules})
