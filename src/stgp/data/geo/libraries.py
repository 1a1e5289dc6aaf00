"""Import a library of the ``geo`` extra, or say how to install it."""

import importlib
from types import ModuleType


def need(name: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {name}, which is in stgp's extra 'geo'. In stgp's folder, run: "
            "pip install '.[geo]'"
        ) from error
