"""Loads and calls a Python model."""

import importlib
import importlib.util
import inspect
import json
import os
import pickle
import sys
from collections.abc import Callable
from functools import reduce
from typing import Any

from .seeding import Seeder


class LoadError(Exception):
    """The job file names a function that cannot be a model."""


class PythonModel:
    def __init__(self, folder: str, entry: str):
        self._seed = Seeder()
        self._seed(0)  # a model may draw its population as it is imported
        self._folder = folder
        self._function = _load(folder, entry)
        try:
            inspect.signature(self._function).bind({}, 0)
        except TypeError:
            raise LoadError(
                "The model must be a function of two arguments, as in `def simulate(params, seed)`."
            ) from None
        except ValueError:  # a compiled function does not tell its signature
            pass

    def __call__(self, parameters: str, seed: int) -> Any:
        os.chdir(self._folder)
        self._seed(seed)
        return self._function(json.loads(parameters), seed)


def _load(folder: str, entry: str) -> Callable[..., Any]:
    sys.path.insert(0, folder)
    file, _, name = entry.rpartition(":")
    if not file:
        with open(os.path.join(folder, entry), "rb") as stream:
            pickled: Callable[..., Any] = pickle.load(stream)
        return pickled
    module = _import(folder, file)
    try:
        function: Callable[..., Any] = reduce(getattr, name.split("."), module)
    except AttributeError:
        defined = [key for key, value in vars(module).items() if inspect.isfunction(value)]
        own = [key for key in defined if getattr(module, key).__module__ == module.__name__]
        raise LoadError(
            f"{file} has no function `{name}`. It has: {', '.join(own) or 'none'}. "
            "Correct `model.python`."
        ) from None
    return function


def _import(folder: str, file: str) -> Any:
    path = os.path.join(folder, file)
    home = os.path.dirname(path)
    if "/" in file and os.path.exists(os.path.join(home, "__init__.py")):
        root, parts = home, [os.path.basename(file).removesuffix(".py")]
        while root != folder and os.path.exists(os.path.join(root, "__init__.py")):
            root, package = os.path.split(root)
            parts.insert(0, package)
        sys.path.insert(0, root)
        sys.path.append(home)
        return importlib.import_module(".".join(parts))
    sys.path.insert(0, home)
    name = os.path.basename(file).removesuffix(".py")
    name = f"{name}_model" if name in sys.modules else name
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec
    assert spec.loader
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
