"""Finds the cache whose runs are still true of the model, and says why when there is none."""

from calibrant_core.diagnostics import Code
from calibrant_core.errors import NotFoundError, listing
from calibrant_core.formats.bundles import unpack
from calibrant_services.coordinator.journal import Journal
from calibrant_services.coordinator.sites import dependency_names
from calibrant_services.scheduler.executor import Execution
from calibrant_services.store import Store
from calibrant_services.store.caches import Cache
from calibrant_services.store.jobs import Job
from calibrant_services.submission.validation import manifest

_AFRESH = "so no earlier run is used."


def choose_cache(
    store: Store, job: Job, journal: Journal, execution: Execution, shared: bool
) -> Cache:
    own = journal.state.get("cache")
    candidates = [store.caches.get(own)] if own else []
    if shared:
        candidates += [c for c in store.caches.shared(job["fingerprint"]) if c.id != own]
    names = sorted({name for cache in candidates for name in cache.dependencies})
    present = execution.probe(names, lambda: journal.flush_if_due(execution.note)) if names else {}
    chosen = next((c for c in candidates if c.dependencies.items() <= present.items()), None)
    if candidates and (chosen is None or (own and chosen.id != own)):
        changed = [n for n, state in candidates[0].dependencies.items() if present[n] != state]
        journal.warn(
            Code.CACHE_RENEWED.says(
                f"The model loads {dependency_names(changed)}, which changed, {_AFRESH}"
            )
        )
    elif shared and not candidates and (edited := _edited_files(store, job)):
        journal.warn(
            Code.CACHE_RENEWED.says(f"The model's files have changed ({edited}), {_AFRESH}")
        )
    chosen = chosen or store.caches.create(job["fingerprint"], shared)
    if chosen.id != own:
        journal.remember(cache=chosen.id, restart=None)
        journal.begin_again(keep=0)
    return chosen


def _edited_files(store: Store, job: Job) -> str | None:
    earlier = store.jobs.namesake(job)
    if earlier is None or earlier["fingerprint"] == job["fingerprint"]:
        return None
    try:
        old, new = (manifest(unpack(store.bundles.get(j["model_bundle"]))) for j in (earlier, job))
    except NotFoundError:  # it has just been deleted
        return None
    changes = [
        f"{name} is {'gone' if name not in new else 'edited' if name in old else 'new'}"
        for name in sorted(old | new)
        if old.get(name) != new.get(name)
    ]
    return listing(changes, most=5) if changes and old.keys() & new.keys() else None
