"""Services that a lower layer asks for by name, so that it need not import a higher one.

The package's `__init__` says which module provides each. It is imported on first use.
"""

import importlib
from types import ModuleType

_modules: dict[str, str] = {}


def register(**modules: str) -> None:
    _modules.update(modules)


def provider(service: str) -> ModuleType:
    return importlib.import_module(_modules[service])
