"""Where a job's runs were made, and what the model loaded there.

A site is the workers that share a machine and an environment. They have the same programs.
"""

import posixpath
from collections import defaultdict
from collections.abc import Iterable

from calibrant_core.errors import listing
from calibrant_workers.messages import ChunkUpdate

_LOCAL = "local"


def dependency_names(dependencies: Iterable[str]) -> str:
    return listing(sorted(name.split(":", 1)[-1] for name in dependencies), most=3)


class Sites:
    def __init__(self) -> None:
        self.changed: set[str] = set()
        """Dependencies that the job's runs at one site have loaded in two states."""
        self.changed_unused = False
        """A check has loaded one in a new state, which none of the job's own runs has."""
        self._of_worker: dict[str, str] = {}
        self._loaded: defaultdict[str, dict[str, str]] = defaultdict(dict)

    def of(self, worker: str) -> str:
        """A worker that only an earlier coordinator has heard of is a site by itself."""
        return self._of_worker.get(worker, worker)

    def learn(self, report: ChunkUpdate, of_a_check: bool) -> set[str]:
        """Gives the dependencies that have newly changed."""
        site = report.site or _LOCAL
        for result in report.results[:1]:
            self._of_worker[str(result.worker)] = site
        loaded = self._loaded[site]
        changed = {n for n, state in report.dependencies.items() if loaded.get(n, state) != state}
        if of_a_check:
            self.changed_unused |= bool(changed)
            return set()
        loaded |= report.dependencies
        changed -= self.changed
        self.changed |= changed
        return changed

    def differences(self, one: str, other: str) -> list[str]:
        """The files that have one name and other contents for two workers, wherever they lie."""
        ours, theirs = (self._by_file_name(self.of(worker)) for worker in (one, other))
        return sorted(name for name in ours.keys() & theirs.keys() if not ours[name] & theirs[name])

    def _by_file_name(self, site: str) -> dict[str, set[str]]:
        states = defaultdict(set)
        for name, state in self._loaded[site].items():
            states[posixpath.basename(name) if name.startswith("file:") else name].add(state)
        return states

    def unlike_workers(self) -> tuple[str, str] | None:
        """Two that are known to have loaded different files."""
        first, *others = {site: worker for worker, site in self._of_worker.items()}.values() or [""]
        return next(((first, other) for other in others if self.differences(first, other)), None)


class Groups:
    """Sites that are known to agree with each other, as a disjoint-set forest."""

    def __init__(self) -> None:
        self._parent: dict[str, str] = {}

    def of(self, site: str) -> str:
        while site in self._parent:
            site = self._parent[site]
        return site

    def join(self, one: str, other: str) -> None:
        if (root := self.of(one)) != self.of(other):
            self._parent[self.of(other)] = root
