import os
from contextlib import closing

import pytest
from hypothesis import HealthCheck, settings

from calibrant_services.store import Store
from tests.support import forked
from tests.support.processes import Processes
from tests.support.servers import Postgres, Redis

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

for name in [name for name in os.environ if name.startswith("CALIBRANT_")]:
    del os.environ[name]


def pytest_collection_modifyitems(items):
    """The longest files go first, so that those which mostly wait do so beside the others."""
    longest = (
        "tests/conformance/",
        "tests/docs/",
        "tests/api/test_browser.py",
        "tests/cluster/",
        "tests/core/methods/",
    )

    def place(item):
        return next((at for at, path in enumerate(longest) if item.nodeid.startswith(path)), 99)

    items.sort(key=place)


def pytest_collection_finish():
    forked.allow()  # only now, since some libraries set variables as they are imported


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("CALIBRANT_HOME", str(tmp_path / "home"))
    return tmp_path / "home"


@pytest.fixture(scope="session")
def postgres():
    with closing(Postgres()) as server:
        yield server


@pytest.fixture
def redis_server():
    with closing(Redis()) as server:
        yield server


@pytest.fixture(params=["sqlite", "postgres"])
def database_url(request, home):
    if request.param == "sqlite":
        return f"sqlite:///{home}/calibrant.db"
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def store(database_url):
    with Store(database_url) as opened:
        yield opened


@pytest.fixture
def processes(tmp_path):
    with closing(Processes(tmp_path)) as started:
        yield started
