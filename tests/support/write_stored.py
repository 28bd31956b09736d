"""Writes this release's dumps for tests/services/stored. Run it for each new revision."""

import json
import re
import sqlite3
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

import calibrant_migrations
from calibrant import Client
from tests.support.processes import TOKEN, Processes
from tests.support.servers import Postgres

STORED = Path(__file__).parents[1] / "services" / "stored"
_OF_THIS_MACHINE = re.compile(r"(?m)^INSERT INTO \S*coordinators.*\n")
MODEL = """
def simulate(params, seed):
    if params["x"] > 2.5:
        raise ValueError("too large")
    return {"y": [params["x"] ** 2, params["x"]]}
"""
JOB = {
    "name": "root é",
    "model": {"python": "model.py:simulate", "stochastic": False},
    "parameters": {"x": {"min": 0, "max": 3}},
    "targets": [{"file": "observed.csv"}],
    "method": {"name": "ga", "population": 6, "standard_errors": False},
    "budget": {"runs": 12},
}
REWEIGHTING = {"method": "reweight", "sample": {"data": {"y": [1, 2]}}, "totals": {"count": 5}}


def fill(folder, database_url):
    """What the API said of each job."""
    (folder / "job").mkdir(parents=True)
    (folder / "job/model.py").write_text(MODEL)
    (folder / "job/observed.csv").write_text("y\n2\n1.5\n")
    (folder / "job/job.json").write_text(json.dumps(JOB))
    with closing(Processes(folder)) as processes:
        server = processes.serve(database_url=database_url, home=folder)
        with Client(server.url, TOKEN) as client:
            client.wait(client.submit(folder / "job", idempotency_key="first"))
            client.wait(client.submit(folder / "job", parameters={"x": {"min": 2.6, "max": 3}}))
            client.wait(client.submit(REWEIGHTING))
        processes.kill(server)
        server = processes.serve("--no-coordinator", database_url=database_url, home=folder)
        with Client(server.url, TOKEN) as client:
            client.submit(folder / "job", name="waiting")
            return [
                {"status": job, "runs": client.runs(job)["items"]}
                | ({"result": client.result(job)} if job["finished"] else {})
                | ({"weights": client.weights(job).tolist()} if job["method"] == "reweight" else {})
                for job in client.jobs()["items"]
            ]


def main():
    revision = calibrant_migrations.revisions()[-1]
    with tempfile.TemporaryDirectory() as scratch, closing(Postgres()) as postgres:
        file, url = Path(scratch, "calibrant.db"), postgres.new_database()
        said = {"sqlite": fill(Path(scratch, "a"), f"sqlite:///{file}")}
        said["postgres"] = fill(Path(scratch, "b"), url)
        with closing(sqlite3.connect(file)) as connection:
            (STORED / f"{revision}.sqlite.sql").write_text(
                _OF_THIS_MACHINE.sub("", "\n".join(connection.iterdump()) + "\n")
            )
        dump = [postgres.bin / "pg_dump", "--inserts", "--no-owner", url]
        text = subprocess.run(dump, check=True, capture_output=True, text=True).stdout
        text = re.sub(r"(?m)^(--.*|\\.*|SET .*|SELECT pg_catalog.*|)\n", "", text)
        (STORED / f"{revision}.postgres.sql").write_text(_OF_THIS_MACHINE.sub("", text))
    (STORED / f"{revision}.json").write_text(json.dumps(said) + "\n")


if __name__ == "__main__":
    main()
