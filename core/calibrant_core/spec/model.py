"""The job file's `model`: a Python function, or a command in any language."""

import json
import posixpath
import re
import shlex
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from calibrant_core.formats.validation import Duration, Names, Section, in_a_list
from calibrant_core.tables.read_options import Layout

PICKLED_FUNCTION = "calibrant-function.pickle"
REQUIREMENTS = "requirements.txt"
PARAMETER_FILE = "params.json"
STDOUT = "stdout"
_OF_A_COMMAND = {"build", "templates", "as_written", "output"}
_SHELL_WORDS = {"|", "||", "&&", ";", ">", ">>", "<", "2>", "2>&1", "&"}


def is_pickled(entry: str) -> bool:
    """The main model's file has the plain name, and a component's has a number before it."""
    return bool(re.fullmatch(rf"(\d+-)?{re.escape(PICKLED_FUNCTION)}", entry))


def _inside(name: str) -> str:
    clean = posixpath.normpath(name.strip().replace("\\", "/"))
    if clean.startswith("/") or clean.split("/")[0] in (".", ".."):
        raise ValueError(f"{name!r} is not a file inside the model's folder. Name one that is.")
    return clean


def _word(given: Any) -> Any:
    """YAML reads a bare {beta} as a mapping, and 100 as a number."""
    if isinstance(given, dict) and list(given.values()) == [None]:
        return f"{{{next(iter(given))}}}"
    return json.dumps(given) if isinstance(given, int | float) else given


def _arguments(given: Any) -> Any:
    if isinstance(given, str):
        try:
            given = shlex.split(given)
        except ValueError:
            raise ValueError("a quote is not closed. Close it, or give a list.") from None
        if operators := _SHELL_WORDS.intersection(given):
            raise ValueError(
                f"no shell runs the command, so `{min(operators)}` would be a mere argument. Use "
                "`output: stdout`, or put the steps in a script."
            )
    return list(map(_word, given)) if isinstance(given, list) else given


def _braces(given: Any) -> Any:
    return list(map(_word, given if isinstance(given, list) else [given]))


Arguments = Annotated[list[str], BeforeValidator(_arguments), Field(min_length=1)]


class OutputSpec(Layout):
    file: str
    """The file that the command writes, or `stdout` for what it prints."""

    @model_validator(mode="before")
    @classmethod
    def _name_alone(cls, given: Any) -> Any:
        return {"file": given} if isinstance(given, str) else given

    @field_validator("file")
    @classmethod
    def _in_the_folder(cls, name: str) -> str:
        return _inside(name)

    @property
    def table(self) -> str:
        return posixpath.splitext(posixpath.basename(self.file))[0]


class ModelSpec(Section):
    python: str | None = None
    """A file and a function in it, as in `model.py:simulate`. Give this or `command`."""
    command: Arguments | None = None
    """A program and its arguments. `{seed}` and each `{parameter}` in them are filled in."""
    build: Arguments | None = None
    """A command that prepares the files, such as a compiler. It runs whenever a slot starts on the
    job."""
    templates: Names = Field(default_factory=list)
    """Files whose placeholders are filled in before each run of the command."""
    as_written: Annotated[list[str], BeforeValidator(_braces)] = Field(default_factory=list)
    """Braces that look like a mistaken placeholder, but are meant as they stand, such as
    `["{print}"]`."""
    output: Annotated[list[OutputSpec], BeforeValidator(in_a_list), Field(min_length=1)] = Field(
        default_factory=lambda: [OutputSpec(file="output.csv")]
    )
    """The file that the command writes, or `stdout`, or a list of files. Left out, it is
    `output.csv`."""
    timeout: Duration | None = None
    """The longest that one run may take, in seconds or as in `30m`. Left out, there is no limit."""
    stochastic: bool | None = None
    """Whether the seed changes the outputs. Left out, Calibrant tries two seeds to find out."""
    files: Names | None = None
    """Patterns for the files that the model needs, such as `data/*.csv`. Left out, it gets the
    job's folder."""
    requirements: bool = True
    """With `false`, a `requirements.txt` among the model's files is ignored."""

    @model_validator(mode="before")
    @classmethod
    def _function_alone(cls, given: Any) -> Any:
        return {"python": given} if isinstance(given, str) else given

    @field_validator("python")
    @classmethod
    def _file_and_function(cls, entry: str | None) -> str | None:
        entry = entry and entry.strip().replace("\\", "/").removeprefix("./")
        if (
            entry is not None
            and not is_pickled(entry)
            and not re.fullmatch(r".+\.py:[\w.]+", entry)
        ):
            raise ValueError(f"name a file and a function, as in model.py:simulate, not {entry!r}.")
        return entry

    @field_validator("templates")
    @classmethod
    def _in_the_folder(cls, names: list[str]) -> list[str]:
        return list(map(_inside, names))

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        if (self.python is None) == (self.command is None):
            raise ValueError("give either `python: model.py:simulate` or `command: [program, …]`.")
        if self.python and (keys := self.model_fields_set & _OF_A_COMMAND):
            raise ValueError(f"`{min(keys)}` goes with `command`. Remove it.")
        if len({each.table for each in self.output}) < len(self.output):
            raise ValueError("two outputs would be tables of one name. Rename one file.")
        return self

    @property
    def is_pickled(self) -> bool:
        return is_pickled(self.python or "")

    @property
    def needed_files(self) -> list[str]:
        return [self.python.rpartition(":")[0] or self.python] if self.python else self.templates

    @property
    def written_files(self) -> list[str]:
        """Those that every run makes anew."""
        return [PARAMETER_FILE, *(each.file for each in self.output)] if self.command else []

    @property
    def entry(self) -> str:
        """All that decides what a run gives, beside its files. A command's is a JSON object."""
        if self.python:
            return self.python
        outputs = [each.model_dump(exclude_defaults=True) for each in self.output]
        keys = self.model_dump(include={"command", "build", "templates"})
        return json.dumps(keys | {"output": outputs}, sort_keys=True)
