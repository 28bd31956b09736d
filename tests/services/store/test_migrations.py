"""Stores that earlier releases wrote, as dumped by tests/support/write_stored.py."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import psycopg
import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from calibrant import Client
from calibrant_core.errors import ServiceError
from calibrant_migrations import revisions
from calibrant_services.results import schemas
from calibrant_services.store import Store
from calibrant_services.store.schema import metadata
from tests.support.processes import TOKEN, run, run_json
from tests.support.types import conforms
from tests.support.write_stored import STORED


def differences(store):
    with store.database.reading() as connection:
        options = {"version_table": "calibrant_version", "compare_server_default": True}
        return compare_metadata(MigrationContext.configure(connection, opts=options), metadata)


def test_the_migrations_produce_the_declared_schema(store):
    assert differences(store) == []


def test_a_database_from_a_later_release_is_refused_untouched(store, database_url):
    with store.database.writing() as connection:
        connection.execute(sa.text("UPDATE calibrant_version SET version_num = '9999'"))
    with pytest.raises(ServiceError, match="format 9999, from a later release"):
        Store(database_url)


def restore(revision, url):
    """Returns what that release's API said of the jobs."""
    kind = "sqlite" if url.startswith("sqlite") else "postgres"
    dump = (STORED / f"{revision}.{kind}.sql").read_text()
    if kind == "sqlite":
        (file := Path(url.removeprefix("sqlite:///"))).parent.mkdir()
        with closing(sqlite3.connect(file)) as connection:
            connection.executescript(dump)
    else:
        with psycopg.connect(url) as connection:
            connection.execute(dump)
    return json.loads((STORED / f"{revision}.json").read_text())[kind]


@pytest.mark.parametrize("revision", revisions())
def test_a_released_store_opens_whole_and_its_jobs_go_on(
    revision, database_url, processes, monkeypatch
):
    waiting, *ended = said = restore(revision, database_url)
    before = ended[-1]["result"]
    monkeypatch.setenv("CALIBRANT_DATABASE_URL", database_url)
    if revision != (latest := revisions()[-1]):
        assert f"had format {revision}, and now has format {latest}" in run("db", "upgrade").stdout
    assert "already has" in run("db", "upgrade").stdout
    with Store(database_url) as store:
        assert differences(store) == []
    kept = run_json("cache", "size")["runs"]["count"]
    assert kept == before["runs"]["requested"] - before["runs"]["failed"]
    with Client(processes.serve().url, TOKEN) as client:
        assert client.jobs()["total"] == len(said) == {"0001": 3}.get(revision, 4)
        for job in ended:
            assert client.status(job["status"]).items() >= job["status"].items()
            result = client.result(job["status"])
            assert {key: result[key] for key in job["result"]} == job["result"]
            assert [each["text"] for each in result["diagnostics"]] == result["warnings"]
            conforms(result, schemas.Result)
            assert client.runs(job["status"])["items"] == job["runs"]
            assert "weights" not in job or client.weights(job["status"]).tolist() == job["weights"]
        again = client.wait(client.resume(before))
        assert (again.best, again.history, again.fit) == (
            before["best"],
            before["history"],
            before["fit"],
        )
        assert client.wait(waiting["status"]).best == before["best"]


def test_upgrade_makes_the_schema_in_an_empty_database(database_url, monkeypatch):
    monkeypatch.setenv("CALIBRANT_DATABASE_URL", database_url)
    assert f"was empty, and has format {revisions()[-1]}" in run("db", "upgrade").stdout


def test_an_sqlite_store_is_copied_as_it_was_before_it_is_migrated(home):
    url = f"sqlite:///{home}/calibrant.db"
    restore("0003", url)

    def dumped(name):
        with closing(sqlite3.connect(home / name)) as connection:
            return list(connection.iterdump())

    before = dumped("calibrant.db")
    for _ in range(2):
        Store(url).close()
    assert dumped("calibrant.db.format-0003") == before != dumped("calibrant.db")
    assert {each.stat().st_mode & 0o077 for each in (home, *home.glob("calibrant.db*"))} == {0}
