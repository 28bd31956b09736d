"""Loads and calls a Python model."""

import importlib
import importlib.util
import json
import os
import sys
from collections.abc import Callable
from functools import reduce
from types import FunctionType
from typing import Any

from ..errors import ModelError
from ..setup import Setup
from .encoding import check_size, encode
from .seeding import Seeder


class PythonModel:
    spoiled = False

    def __init__(self, setup: Setup):
        self._seed = Seeder()
        self._seed(0)  # a model may draw its population as it is imported
        self._setup = setup
        self._function = _load(setup)
        if not _takes_two_arguments(self._function):
            raise ModelError(
                "load", "The model must take two arguments, as in `def simulate(params, seed)`."
            )

    def __call__(self, parameters: str, seed: int) -> bytes:
        os.chdir(self._setup.folder)
        self._seed(seed)
        stored = encode(self._function(json.loads(parameters), seed))
        check_size(stored, self._setup.output_limit)
        return stored


def _takes_two_arguments(function: Callable[..., Any]) -> bool:
    code = function.__code__ if isinstance(function, FunctionType) else None
    if code and (code.co_argcount, code.co_kwonlyargcount) == (2, 0):
        return True
    import inspect  # slow to import, and a job may start hundreds of runners

    try:
        inspect.signature(function).bind({}, 0)
    except TypeError:
        return False
    except ValueError:  # a compiled function does not tell its signature
        pass
    return True


class _Lender:
    """Finds our own package, last of all, for an environment that lacks it."""

    def __init__(self, origin: str):
        self._origin = origin

    def find_spec(self, name: str, *_: object, **__: object) -> Any:
        return (
            importlib.util.spec_from_file_location(name, self._origin)
            if name == "calibrant"
            else None
        )


def _load(setup: Setup) -> Callable[..., Any]:
    sys.path.insert(0, folder := setup.folder)
    if setup.calibrant:
        sys.meta_path.append(_Lender(setup.calibrant))
    file, _, name = setup.entry.rpartition(":")
    if not file:
        import pickle  # slow to import

        if setup.in_own_environment:  # which may lack it, or have one that cannot read ours
            _module_at(setup.cloudpickle, "cloudpickle")
        with open(os.path.join(folder, setup.entry), "rb") as stream:
            pickled: Callable[..., Any] = pickle.load(stream)
        return pickled
    module = _import(folder, file)
    try:
        function: Callable[..., Any] = reduce(getattr, name.split("."), module)
    except AttributeError:
        defined = [key for key, value in vars(module).items() if isinstance(value, FunctionType)]
        own = [key for key in defined if getattr(module, key).__module__ == module.__name__]
        raise ModelError(
            "load",
            f"{file} has no function `{name}`. It has: {', '.join(own) or 'none'}. "
            "Correct `model.python`.",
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
    return _module_at(path, f"{name}_model" if name in sys.modules else name)


def _module_at(path: str, name: str) -> Any:
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec
    assert spec.loader
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
