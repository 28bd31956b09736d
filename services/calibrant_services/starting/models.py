"""Finds a folder's model by reading its source, with the parameters and outputs that it names."""

import ast
import json
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from calibrant_core.spec.model import PARAMETER_FILE
from calibrant_services.submission.file_kinds import is_environment, is_hidden, is_of_a_tool

_LIKELY = re.compile(r"(?i)simul|model|^run|^sim\b")
_UNLIKELY = re.compile(r"(?i)^(_|test|conftest|setup|plot|make_|load|read|write|save)")
_MAPPINGS = {"params", "parameters", "p", "pars", "par", "parms", "theta", "config", "cfg"}
_SEEDS = {"seed", "random_seed", "random_state"}
_COMMANDS = {
    ".r": ["Rscript"],
    ".jl": ["julia"],
    ".m": ["octave", "--quiet"],
    ".js": ["node"],
    ".java": ["java"],
    ".py": ["python"],
    ".sh": ["sh"],
}
_COMPILERS = {".c": "cc", ".cpp": "c++", ".f90": "gfortran"}
_LONGEST_SOURCE = 2_000_000


@dataclass
class FoundModel:
    file: str
    source: str
    parameters: dict[str, Any] = field(default_factory=dict)
    """Each with its default value, or None."""
    outputs: list[str] = field(default_factory=list)
    function: str | None = None
    call: str | None = None
    """Its arguments, if it does not take `params` and `seed`, and so needs an adapter."""
    command: list[str] = field(default_factory=list)
    build: list[str] = field(default_factory=list)
    output: str | None = None
    rank: int = 0
    is_class: bool = False


def files_in(folder: Path) -> list[Path]:
    """Those at its top and one folder down, where a project keeps its `src` and `data`."""
    found = []
    for path in sorted(folder.iterdir()):
        with suppress(OSError):
            inside = sorted(path.iterdir()) if path.is_dir() else [path]
            if not is_environment([each.name for each in inside]):
                found += [each for each in inside if each.is_file()]
    names = {path: path.relative_to(folder).as_posix() for path in found}
    return [path for path, name in names.items() if not (is_hidden(name) or is_of_a_tool(name))]


def model_in(folder: Path) -> FoundModel | None:
    candidates = []
    for path in files_in(folder):
        is_source = path.suffix.lower() in (*_COMMANDS, *_COMPILERS)
        if is_source and not _UNLIKELY.match(path.name) and path.stat().st_size < _LONGEST_SOURCE:
            name, source = path.relative_to(folder).as_posix(), path.read_bytes()
            own = list(_functions(name, source)) if path.suffix == ".py" else []
            for each in own or [_script(name, source.decode(errors="replace"), folder)]:
                each.rank += 2 * bool(_LIKELY.search(path.stem)) - ("/" in name)
                # A folder inside with a model of its own is another job's.
                candidates += [each] * ("/" not in name or name.startswith(("src/", "R/")))
    return max(candidates, key=lambda each: each.rank, default=None)


def _literal(node: ast.expr | None) -> Any:
    with suppress(ValueError, TypeError, SyntaxError):
        value = ast.literal_eval(node) if node else None
        return json.loads(json.dumps(value, allow_nan=False))
    return None


def _functions(file: str, source: bytes) -> Iterator[FoundModel]:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return
    text = source.decode(errors="replace")
    for node in tree.body:
        if isinstance(node, ast.ClassDef):
            yield from _class(file, text, node)
        if not isinstance(node, ast.FunctionDef) or _UNLIKELY.match(node.name):
            continue
        names = [each.arg for each in (*node.args.args, *node.args.kwonlyargs)]
        returns = any(isinstance(each, ast.Return) and each.value for each in ast.walk(node))
        if not (names and returns):
            continue
        found = FoundModel(file, text, outputs=_outputs(node), function=node.name)
        seed = next((name for name in names if name in _SEEDS), None)
        keys = _keys_read(tree if names[0] in _MAPPINGS else node, names[0])
        if not keys and (unpacked := _unpacked(node, names[0])):
            found.parameters = dict.fromkeys(unpacked)
            found.call = f"[params[name] for name in {json.dumps(unpacked)}]"
        elif (keys or names[0] in _MAPPINGS) and names[0] not in _SEEDS:
            found.parameters, found.call = keys, "params"
        else:
            defaults = _defaults(node.args)
            found.parameters = {name: defaults.get(name) for name in names if name != seed}
            found.call = "**params"
        if found.call == "params" and seed and names[1:2] == [seed]:
            found.call = None
        elif seed:
            found.call += f", {seed}=seed"
        found.rank = 1 + 4 * (found.call is None) + 3 * bool(_LIKELY.search(node.name))
        found.rank += 2 * bool(found.outputs) + bool(seed)
        yield found


def _unpacked(function: ast.FunctionDef, vector: str) -> list[str]:
    """As in `alpha, beta = theta`."""
    for node in ast.walk(function):
        match node:
            case ast.Assign([ast.Tuple(parts)], ast.Name(name)) if name == vector:
                names = [each.id for each in parts if isinstance(each, ast.Name)]
                return names * (len(names) == len(parts))
    return []


def _class(file: str, text: str, node: ast.ClassDef) -> Iterator[FoundModel]:
    """How to step it and what to read off it, only its author can say."""
    for method in node.body:
        if isinstance(method, ast.FunctionDef) and method.name == "__init__":
            names = [each.arg for each in (*method.args.args[1:], *method.args.kwonlyargs)]
            seed, defaults = next((n for n in names if n in _SEEDS), None), _defaults(method.args)
            parameters = {name: defaults.get(name) for name in names if name != seed}
            call = "**params" + f", {seed}=seed" * bool(seed)
            rank = 1 + bool(seed) + any(defaults.values()) + bool(_LIKELY.search(node.name))
            yield FoundModel(file, text, parameters, [], node.name, call, rank=rank, is_class=True)


def _defaults(arguments: ast.arguments) -> dict[str, Any]:
    pairs = [
        *zip(reversed(arguments.args), reversed(arguments.defaults), strict=False),
        *zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True),
    ]
    return {argument.arg: _literal(default) for argument, default in pairs}


def _keys_read(scope: ast.AST, mapping: str) -> dict[str, Any]:
    """As in `params["beta"]` and `params.get("beta", 0.3)`, in the order of the source."""
    keys: list[tuple[int, int, str, Any]] = []
    for node in ast.walk(scope):
        match node:
            case ast.Subscript(ast.Name(name), ast.Constant(str(key))) if name == mapping:
                keys.append((node.lineno, node.col_offset, key, None))
            case ast.Call(
                ast.Attribute(ast.Name(name), "get"), [ast.Constant(str(key)), *default]
            ) if name == mapping:
                value = _literal(default[0]) if default else None
                keys.append((node.lineno, node.col_offset, key, value))
    return {key: value for *_, key, value in sorted(keys, key=lambda each: each[:2])}


def _outputs(function: ast.FunctionDef) -> list[str]:
    """The keys of the mappings and the columns of the data frames that it makes."""
    names: list[Any] = []
    for node in ast.walk(function):
        match node:
            case ast.Dict(keys):
                names += map(_literal, keys)
            case ast.Call(ast.Name("dict"), _, keywords):
                names += [each.arg for each in keywords]
            case ast.keyword("columns", ast.List(columns)):
                names += map(_literal, columns)
            case ast.Subscript(_, ast.Constant(key), ast.Store()):
                names.append(key)
    return list(dict.fromkeys(name for name in names if isinstance(name, str)))


def _script(file: str, source: str, folder: Path) -> FoundModel:
    """A program in any language. Its parameters are those that it takes from params.json."""
    found, suffix = FoundModel(file, source), Path(file).suffix.lower()
    if suffix in _COMPILERS:
        program = f"./{Path(file).stem}.out"
        found.build, found.command = (
            [_COMPILERS[suffix], "-O2", "-o", program, file, "-lm"],
            [program],
        )
    else:
        found.command = [*_COMMANDS[suffix], file]
    read = re.findall(r"""\b(?:params|parameters|pars)(?:\$|\[\[?["'])(\w+)""", source)
    found.parameters = dict.fromkeys(read)
    with suppress(OSError, ValueError, TypeError):
        found.parameters |= json.loads((folder / PARAMETER_FILE).read_bytes())
    written = re.search(
        r"""(?i)(?:write|to_csv|save|fopen).*?["']([\w./-]+\.(?:csv|tsv|txt))["']""", source
    )
    found.output = written[1] if written else None
    found.rank = bool(found.parameters) + bool(written)
    return found
