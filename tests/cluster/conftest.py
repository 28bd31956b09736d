from contextlib import ExitStack, closing

import pytest

from tests.support.cluster import Cluster
from tests.support.processes import TOKEN
from tests.support.servers import Postgres


@pytest.fixture
def new_cluster(processes, redis_server, request, monkeypatch):
    with ExitStack() as stack:

        def start(own_postgres=False, **options):
            if own_postgres:  # for a test that kills it
                postgres = stack.enter_context(closing(Postgres()))
            else:
                postgres = request.getfixturevalue("postgres")
            made = stack.enter_context(
                closing(Cluster(processes, postgres, redis_server, **options))
            )
            monkeypatch.setenv("CALIBRANT_URL", made.server.url)
            monkeypatch.setenv("CALIBRANT_TOKEN", TOKEN)
            return made

        yield start


@pytest.fixture
def cluster(new_cluster):
    return new_cluster()
