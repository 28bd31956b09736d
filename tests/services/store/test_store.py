"""One suite for SQLite and Postgres."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import sqlalchemy as sa

from calibrant_core.errors import ConflictError, InputError, NotFoundError, ServiceError
from calibrant_services.store import Store
from calibrant_services.store.database.sqlite import on_local_disk
from calibrant_services.store.leases import LeaseLostError
from calibrant_services.store.runs import Entries, StoredRun
from calibrant_workers.process_names import new_name
from tests.support.servers import free_port
from tests.support.waiting import wait_until

TEXTS = ("name", "method", "pool", "identity", "fingerprint", "model_bundle", "data_bundle")


def add_job(store, **fields):
    return store.jobs.add(dict.fromkeys(TEXTS, "x") | {"spec": {}, "attached": False} | fields)


def entries(number=1, **run):
    row = {"key": b"k", "model": "main", "parameters": "{}", "seed": 1, "cached": False}
    row |= {"seconds": 0.5, "loss": None, "failure": None, "worker": "w"} | run
    return Entries(
        {b"k": StoredRun("c", 0.5, b"\0\xff")}, {number: row}, {1: b"d"}, {"executed": 1}
    )


def test_documents_come_back_exactly_as_they_went_in(store):
    spec = {"z": 0.1 + 0.2, "a": [1, 1.0, "é\0"], "big": 2**70}
    assert repr(store.jobs.get(add_job(store, spec=spec), whole=True)["spec"]) == repr(spec)


def test_writes_are_idempotent(store):
    job_id = add_job(store)
    (lease,) = store.leases.claim("me", 60, 5)
    for _ in range(2):
        store.runs.write(lease, entries(failure={"message": "a\0b"}))
    assert store.runs.lookup([b"k", b"other"]) == {b"k": StoredRun("c", 0.5, b"\0\xff")}
    assert [row["failure"] for row in store.runs.each(job_id)] == [{"message": "a\0b"}]
    assert store.runs.digests(job_id) == {1: b"d"}


def test_each_job_is_claimed_once(store):
    ids = {add_job(store) for _ in range(6)}
    with ThreadPoolExecutor(4) as threads:
        claims = threads.map(lambda owner: store.leases.claim(owner, 60, 6), "abcd")
        assert sorted(lease.job_id for claim in claims for lease in claim) == sorted(ids)


def test_a_former_holder_cannot_write_but_its_outputs_are_kept(store):
    job_id = add_job(store)
    (lapsed,) = store.leases.claim("old", -1, 1)
    (current,) = store.leases.claim("new", 60, 1)
    assert store.leases.renew([lapsed, current], 60) == {current: 0}
    with pytest.raises(LeaseLostError):
        store.runs.write(lapsed, entries())
    store.leases.finish(lapsed, "failed", None)
    assert store.jobs.get(job_id)["status"] == "running"
    assert list(store.runs.each(job_id)) == []
    assert b"k" in store.runs.lookup([b"k"])


def test_a_holder_that_freezes_within_a_transaction_blocks_no_takeover(postgres):
    with Store(url := postgres.new_database()) as store, Store(url) as other:
        add_job(store)
        (lapsed,) = store.leases.claim("old", -1, 1)
        with store.database.engine.connect() as frozen:
            lapsed.write(frozen, {"executed": 1})
            assert other.leases.claim("new", 60, 1) == []
            (lease,) = wait_until(lambda: other.leases.claim("new", 60, 1), "the lock", pause=0.5)
            with pytest.raises(sa.exc.DBAPIError):
                frozen.commit()
        assert other.jobs.get(lease.job_id)["executed"] == 0


def test_jobs_are_taken_by_priority_then_by_owner_and_peers_are_left_their_share(store):
    ids = [add_job(store, owner=owner) for owner in ("ada", "ada", "ada", "bo", "bo")]
    ids.append(add_job(store, owner="ada", priority=1))
    taken = store.leases.claim("me", 60, 9, peers={"peer": 9, "full": 0})
    assert [ids.index(lease.job_id) for lease in taken] == [5, 3, 0]
    assert store.leases.claim("me", 60, 9, peers={"peer": 9}) == []
    assert len(store.leases.claim("me", 60, 9, peers={})) == 3


def test_servers_leave_a_commands_own_job_alone(store):
    job_id = add_job(store, attached=True)
    assert store.leases.claim("server", 60, 5) == []
    assert len(store.leases.claim(new_name(), 60, 1, only=job_id)) == 1
    store.leases.mark_interrupted()
    assert store.jobs.get(job_id)["status"] == "running"


def test_an_idempotency_key_gives_the_same_job_and_only_for_the_same_content(store):
    assert add_job(store, idempotency_key="k") == add_job(store, idempotency_key="k")
    with pytest.raises(ConflictError, match="a different job"):
        add_job(store, idempotency_key="k", identity="other")


def test_deleting_an_ended_job_keeps_its_outputs_for_others(store):
    job_id = add_job(store)
    store.runs.write(store.leases.claim("me", 60, 1)[0], entries())
    with pytest.raises(ConflictError, match="Cancel it first"):
        store.jobs.delete(job_id)
    store.jobs.cancel(job_id)
    store.jobs.delete(job_id)
    with pytest.raises(NotFoundError):
        store.jobs.get(job_id)
    assert list(store.runs.each(job_id)) == []
    assert b"k" in store.runs.lookup([b"k"])


def test_a_dependency_seen_in_two_states_retires_its_cache(store):
    cache = store.caches.create("model", shared=True)
    assert store.caches.create("model", shared=True) == cache
    store.caches.learn(cache.id, {"file:a": "1"}, {})
    assert [c.dependencies for c in store.caches.shared("model")] == [{"file:a": "1"}]
    store.caches.learn(cache.id, {"file:a": "2"}, {})
    assert store.caches.shared("model") == []
    assert store.caches.create("model", shared=True).id != cache.id


def test_a_database_that_cannot_be_used_is_named_without_its_password(tmp_path):
    with pytest.raises(ServiceError, match=r"me:\*\*\*@127.0.0.1.*cannot be used"):
        Store(f"postgresql://me:secret@127.0.0.1:{free_port()}/db")
    with pytest.raises(InputError, match="must begin with postgresql://"):
        Store("mysql://host/db")
    (tmp_path / "text.db").write_text("not a database " * 20)
    with pytest.raises(ServiceError, match="not a database"):
        Store(f"sqlite:///{tmp_path}/text.db")


@pytest.mark.parametrize("kind", ["nfs4", "lustre", "panfs", "wekafs", "9p", "fuse.sshfs"])
def test_a_home_on_a_network_disk_is_recognised(kind):
    mounts = [("/", "ext4"), ("/people", "xfs"), ("/people", kind), ("/people/fast", "xfs")]
    places = ("/people/me/db", "/people/fast/db", "/peoples/db")
    assert [on_local_disk(Path(p), mounts) for p in places] == [False, True, True]
