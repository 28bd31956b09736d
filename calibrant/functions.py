"""Packs a function from a script or a notebook, to be unpacked only in a runner."""

import site
import sys
import sysconfig
import threading
from collections.abc import Callable
from types import ModuleType
from typing import Any

import cloudpickle

from calibrant_core.errors import InputError

_registry_lock = threading.Lock()


def _own_modules() -> list[ModuleType]:
    """The user's modules: a worker does not have them, and an edit must change the fingerprint."""
    paths = sysconfig.get_paths()
    installed = (paths["stdlib"], *site.getsitepackages(), site.getusersitepackages())
    modules = []
    for name, module in list(sys.modules.items()):
        file = vars(module).get("__file__") if type(module) is ModuleType else None
        ours = name.partition(".")[0].partition("_")[0] == "calibrant"
        own = isinstance(file, str) and file.endswith(".py") and not file.startswith(installed)
        if own and not ours and name == module.__name__ != "__main__":
            modules.append(module)
    return modules


def pickled(function: Callable[..., Any]) -> bytes:
    with _registry_lock:
        already = cloudpickle.list_registry_pickle_by_value()
        modules = [module for module in _own_modules() if module.__name__ not in already]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            return bytes(cloudpickle.dumps(function))
        except Exception as error:
            raise InputError(
                f"the function holds something that cannot be sent to another process ({error}). "
                "Open files and connections inside the function, or put the model in a file.",
                field="model",
            ) from None
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
