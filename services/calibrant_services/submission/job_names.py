"""Finds the job that a name stands for. Two projects may well use one name, such as `model`."""

import os
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from calibrant_core.errors import InputError, NotFoundError
from calibrant_core.formats.bundles import digest_of
from calibrant_services.store import Store
from calibrant_services.store.jobs import Job

_SERVERS_OWN = (None, "admin")
"""Jobs that were run on the store's own machine, or sent with the server's own token."""
_MOST_LISTED = 5


class Origin(NamedTuple):
    """Where a job comes from."""

    folder: str | None = None
    """As `origin_of` gives it."""
    parent_folder: str | None = None
    """The same, for the folder at or above it whose job has the name that this one goes on from."""
    owner: str | None = None


def origin_of(folder: Path) -> str:
    """A digest, so that a server learns nothing of the user's disk."""
    return digest_of(os.fsencode(os.path.realpath(folder)))


def job_called(reference: str, store: Store, origin: Origin | None = None) -> Job:
    """By its id, or the latest fit of that name. Without an `origin`, anybody's will do."""
    with suppress(NotFoundError):
        return store.jobs.get(reference, whole=True)
    if not (fits := store.jobs.fits_named(reference)):
        raise NotFoundError(
            f"no job that succeeded has the id or name {reference[:200]!r}. Run it first; "
            "`calibrant jobs` lists them."
        )
    likely = fits if origin is None else _nearest(fits, origin)
    if not likely or not all(_same_project(likely[0], other) for other in likely):
        raise InputError(_which(reference, likely or fits, ours=bool(likely)))
    return store.jobs.get(likely[0]["id"], whole=True)


def _nearest(fits: list[Job], origin: Origin) -> list[Job]:
    owners = _SERVERS_OWN if origin.owner in _SERVERS_OWN else (origin.owner,)
    own, folder = (
        [fit for fit in fits if fit["owner"] in owners],
        origin.parent_folder or origin.folder,
    )
    if here := [fit for fit in own if folder and fit["origin"] == folder]:
        return here
    # A folder that has such a job itself does not mean one that is known to be from elsewhere.
    return [fit for fit in own if not (origin.parent_folder and fit["origin"])]


def _same_project(one: Job, other: Job) -> bool:
    if one["origin"] and (one["origin"], one["owner"]) == (other["origin"], other["owner"]):
        return True
    same_files = all(one[key] == other[key] for key in ("model_bundle", "data_bundle"))
    return same_files and one["spec"].get("targets") == other["spec"].get("targets")


def _which(name: str, fits: list[Job], ours: bool) -> str:
    latest: list[Job] = []
    for fit in fits:
        if len(latest) < _MOST_LISTED and not any(_same_project(fit, each) for each in latest):
            latest.append(fit)
    choices = "; ".join(
        f"{fit['id']}, from {datetime.fromtimestamp(fit['created'], UTC):%Y-%m-%d %H:%M} UTC"
        + (f" by {fit['owner']}" if fit["owner"] else "")
        for fit in latest
    )
    if ours:
        return f"jobs of several projects are called {name!r}. Give the id of one: {choices}."
    return (
        f"the jobs called {name!r} came from another folder or owner. Run this folder's own first, "
        f"or give the id of the one that is meant: {choices}."
    )
