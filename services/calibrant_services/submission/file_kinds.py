"""What the files in a job's folder are: the clutter of tools, or possibly private, or ordinary."""

import os
import posixpath
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache

from pathspec import GitIgnoreSpec
from pathspec.patterns.gitignore.spec import GitIgnoreSpecPattern

from calibrant_core.errors import InputError
from calibrant_core.formats.documents import Document, read_document
from calibrant_core.kinds import data_kind, needs
from calibrant_core.redaction import holds_a_key
from calibrant_core.spec.job import method_name
from calibrant_core.traits import Need
from calibrant_services.submission.own_outputs import is_report, saved_result, written_beside
from calibrant_services.views.tables import RESULT_FILE

GITIGNORE, IGNORED = ".gitignore", "ignored by git"
_OF_TOOLS = re.compile(
    r"""(^|/)(
    \.(git|hg|svn|jj|bzr|github|gitlab|circleci|devcontainer)  # version control
    | \.(git(ignore|attributes|modules|keep|lab-ci\.yml)|keep|hgignore|dockerignore)
    | \.(venv|tox|nox|pixi|direnv|python-version)  # environments
    | __pycache__ | \.(cache|\w+_cache|hypothesis|coverage|ipynb_checkpoints|snakemake|quarto)
    | \.(idea|vscode|vs|spyproject|Rproj\.user|Rhistory|Rapp\.history|editorconfig)  # editors
    | \.(job\.schema\.json|pre-commit-config\.yaml|flake8|pylintrc|ruff\.toml|lintr|Rbuildignore)
    | \.DS_Store | Thumbs\.db | desktop\.ini | __MACOSX | nohup\.out | \.nfs[0-9a-f]+
    | (\._|\.\#|\.~lock\.|~\$|\.calibrant-)[^/]*  # forks, locks, and our own probes
    )(/|$) | (\.pyc|\.sw[op]|~)$""",
    re.VERBOSE,
)
_NAME_OF_A_SECRET = re.compile(
    r"(?i)(^|/)((credentials?|secrets?|client_secret[^/]*)\.(json|ya?ml|toml|ini|txt|env)"
    r"|id_(rsa|dsa|ecdsa|ed25519))$|\.(token|secret|p12|pfx|env|netrc|pgpass|Renviron)$"
)
_LARGEST_KEY_FILE = _LARGEST_SOURCE_FILE = 100_000
_A_FILE_NAME = re.compile(rb"[\w.\x80-\xff-]+")
_MOST_WILDCARDS = 4
"""In a line of a .gitignore. It becomes a regular expression, which more could keep busy for
years."""
_ENVIRONMENT_MARKS = ("pyvenv.cfg", "conda-meta")
_DOCUMENTS = (".yaml", ".yml", ".json")


def is_hidden(name: str) -> bool:
    return any(part.startswith(".") for part in name.split("/"))


def is_of_a_tool(name: str) -> bool:
    return bool(_OF_TOOLS.search(name))


def is_environment(entries: Collection[str]) -> bool:
    return any(mark in entries for mark in _ENVIRONMENT_MARKS)


@dataclass(frozen=True)
class Folder:
    names: Collection[str]
    read: Callable[[str], bytes]
    size: Callable[[str], int]
    linked_out: Collection[str] = ()
    """The files that lie behind a link which leads out of it."""
    ignored_from_above: Mapping[str, bytes] = field(default_factory=dict)
    """Git's rules from further up, by the folder's own path as seen from each."""

    def why_private(self, names: Collection[str]) -> dict[str, str]:
        """Those of the files that could be secrets, as their names or places show."""
        ignored = self._ignored_by_git()

        def why(name: str) -> str | None:
            if is_hidden(name):
                return "hidden"
            if name in self.linked_out:
                return "behind a link out of the folder"
            if _NAME_OF_A_SECRET.search(name):
                return "named like a secret"
            return IGNORED if ignored(name) else None

        return {name: reason for name in names if (reason := why(name))}

    def with_keys(self, names: Collection[str]) -> dict[str, str]:
        """As `why_private`, for what their contents show."""
        small = (name for name in names if self.size(name) < _LARGEST_KEY_FILE)
        return {name: "holds a key or a token" for name in small if holds_a_key(self.read(name))}

    def named_in(self, sources: Collection[str], private: Collection[str]) -> list[str]:
        """The `private` files that are inputs, as far as their names in those files show."""
        small = (name for name in sources if self.size(name) < _LARGEST_SOURCE_FILE)
        words = {word for name in small for word in _A_FILE_NAME.findall(self.read(name))}
        named = [
            name
            for name in private
            if os.fsencode(posixpath.basename(name)) in words and not _NAME_OF_A_SECRET.search(name)
        ]
        return sorted(set(named) - self.with_keys(named).keys())

    def _ignored_by_git(self) -> Callable[[str], bool]:
        above = [(place, _git_rules(text)) for place, text in self.ignored_from_above.items()]
        if any(rules.match_file(place) for place, rules in above if place):
            above = []  # the whole folder is kept out of that repository, which says nothing
        own = (n for n in self.names if posixpath.basename(n) == GITIGNORE)
        within = {
            n.removesuffix(GITIGNORE): n for n in own if not is_of_a_tool(posixpath.dirname(n))
        }
        rules_in = {folder: _git_rules(self.read(name)) for folder, name in within.items()}

        @cache
        def ignored(path: str) -> bool:
            """A folder's path ends in a slash. The nearest rule that matches decides."""
            parents = [path[: at + 1] for at, mark in enumerate(path[:-1]) if mark == "/"]
            if parents and ignored(parents[-1]):
                return True
            seen = [(place + path, rules) for place, rules in above]
            seen += [(path.removeprefix(f), rules_in[f]) for f in ("", *parents) if f in rules_in]
            verdicts = (rules.check_file(name).include for name, rules in reversed(seen))
            return next((each for each in verdicts if each is not None), False)

        return ignored

    def clutter(self) -> tuple[set[str], dict[str, Document]]:
        """What is no part of any model: tools' files, our own outputs, and job files.

        The job files are also given by themselves.
        """
        marks = (name.partition("/conda-meta/") for name in self.names)
        environments = {f"{top}/" for top, mark, _ in marks if mark}
        environments |= {
            n.removesuffix("pyvenv.cfg") for n in self.names if n.endswith("/pyvenv.cfg")
        }
        prefixes = tuple(environments)
        clutter = {name for name in self.names if is_of_a_tool(name) or name.startswith(prefixes)}
        jobs = {}
        for name in [
            n for n in self.names if n not in clutter and n.endswith((".html", *_DOCUMENTS))
        ]:
            data = self.read(name)
            if name.endswith(".html"):
                clutter |= {name} if is_report(data) else set()
            elif name.endswith(".json") and (result := saved_result(data)) is not None:
                clutter |= {name, *self._written_with(name, result)}
            elif job := _as_job_file(name, data):
                jobs[name] = job
        return clutter | jobs.keys(), jobs

    def _written_with(self, name: str, result: Document) -> Iterator[str]:
        if posixpath.basename(name) == RESULT_FILE:
            folder = name.removesuffix(RESULT_FILE)

            def read(file: str) -> bytes:
                return self.read(folder + file) if folder + file in self.names else b""

            # A model may well read the weights of a job that has no model.
            yield from (
                folder + file for file in written_beside(result, read) if file != "weights.csv"
            )


def _git_rules(text: bytes) -> GitIgnoreSpec:
    lines = text.decode("utf-8-sig", errors="replace").splitlines()
    patterns: list[GitIgnoreSpecPattern] = []
    for line in (each for each in lines if len(re.findall(r"\*+", each)) <= _MOST_WILDCARDS):
        with suppress(ValueError, re.error):  # git passes over a malformed line too
            patterns.append(GitIgnoreSpecPattern(line))
    return GitIgnoreSpec(patterns)


def _as_job_file(name: str, data: bytes) -> Document | None:
    if re.search(b"parameters|method", data.replace(b"\0", b"")):
        with suppress(InputError):
            job = read_document(data, name)
            aims = {"targets", "minimize", "maximize"} & job.keys()
            studies = method_name(job) == "sensitivity"
            fits = {"model", "parameters"} <= job.keys() and (aims or studies)
            if fits or needs(job, Need.PARENT_JOB) or (data_kind(job) and "sample" in job):
                return job
    return None
