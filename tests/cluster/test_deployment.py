"""The Compose file, the Dockerfile and the Slurm script, without Docker or Slurm."""

import json
import os
import pwd
import re
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from calibrant import calibrate
from tests.support.gates import GatedJob
from tests.support.hosts import Host
from tests.support.processes import run
from tests.support.servers import binary
from tests.support.tools import require
from tests.support.waiting import wait_until

ROOT = Path(__file__).parents[2]
PATH = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
SECRETS = {
    name: f"{name.lower()}0123" for name in ("POSTGRES_PASSWORD", "REDIS_PASSWORD", "ADMIN_TOKEN")
}
OURS = ("api", "coordinator", "worker")


def compose(variables=SECRETS):
    def value(found):
        name, kind, rest = found.groups()
        if name and kind == "?" and name not in variables:
            raise KeyError(name)
        return variables.get(name, rest) if name else "$"

    text = (ROOT / "docker-compose.yml").read_text()
    return YAML(typ="safe").load(re.sub(r"\$\$|\$\{(\w+):([-?])([^}]*)\}", value, text))


def conforms(path):
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    return subprocess.run([*command, path], capture_output=True, check=False).returncode == 0


def test_the_file_meets_the_compose_schema(tmp_path):
    assert conforms(ROOT / "docker-compose.yml")
    (wrong := tmp_path / "wrong.json").write_text(
        json.dumps(compose()).replace("healthcheck", "health")
    )
    assert not conforms(wrong)


@pytest.mark.parametrize("secret", SECRETS)
def test_no_secret_has_a_default(secret):
    with pytest.raises(KeyError, match=secret):
        compose({name: value for name, value in SECRETS.items() if name != secret})
    assert f"{secret}:-" not in (ROOT / "docker-compose.yml").read_text()


def test_only_the_api_is_published_and_workers_cannot_reach_the_database():
    services = compose()["services"]
    assert {n: s["ports"] for n, s in services.items() if "ports" in s} == {
        "api": ["127.0.0.1:8000:8000"]
    }
    assert not set(services["worker"]["networks"]) & set(services["postgres"]["networks"])
    assert "container_name" not in services["worker"]  # which would stop it from being scaled
    assert [name for name, secret in SECRETS.items() if secret in str(services["worker"])] == [
        "REDIS_PASSWORD"
    ]


def test_the_image_has_a_plain_user_and_the_files_of_every_package(tmp_path):
    lines = [
        shlex.split(line)
        for line in (ROOT / "Dockerfile").read_text().splitlines()
        if line.startswith(("COPY", "USER"))
    ]
    assert lines[-1] == ["USER", "10001"]
    for _, *sources, place in (line for line in lines[:-1] if not line[1].startswith("--from")):
        for source in (ROOT / name for name in sources):
            (shutil.copytree if source.is_dir() else shutil.copy)(source, tmp_path / place)
    target = tmp_path / "installed"
    install = [
        sys.executable,
        "-m",
        "uv",
        "pip",
        "install",
        "--quiet",
        "--no-deps",
        "--target",
        target,
    ]
    subprocess.run([*install, "--python", sys.executable, tmp_path], check=True)
    packages = {path.parent.name for path in target.glob("calibrant*/__init__.py")}
    assert packages == {
        path.parent.name
        for glob in ("calibrant", "*/calibrant_*")
        for path in ROOT.glob(f"{glob}/__init__.py")
    }


def start_postgres(host, settings):
    """As the official image does on an empty volume."""
    nobody, binaries = pwd.getpwnam("nobody"), binary("initdb").parent
    user = ["setpriv", f"--reuid={nobody.pw_uid}", f"--regid={nobody.pw_gid}", "--clear-groups"]
    host.inside("/mnt/password").write_text(settings["POSTGRES_PASSWORD"])
    login = ["-U", settings["POSTGRES_USER"], "--pwfile", "/mnt/password", "-A", "scram-sha-256"]
    host.run(
        *user,
        binaries / "initdb",
        "-D",
        "/mnt/data",
        *login,
        "-E",
        "UTF8",
        "--locale=C",
        "--no-sync",
    )
    create = f"CREATE DATABASE {settings['POSTGRES_DB']}"
    host.run(*user, binaries / "postgres", "--single", "-D", "/mnt/data", "postgres", input=create)
    return host.start(*user, binaries / "postgres", "-D", "/mnt/data", "-k", "")


def test_the_files_own_commands_make_a_cluster_whose_worker_shares_nothing(tmp_path):
    """The worker has a network and a disk of its own, and reaches only Redis."""
    for tool in ("setpriv", "redis-cli"):
        require(tool)
    services = compose()["services"]
    run("init", tmp_path / "flu")
    with ExitStack() as stack:
        server, node = (
            stack.enter_context(closing(Host(tmp_path / n))) for n in ("server", "node")
        )
        server.connect(node, "10.99.0.1", "10.99.0.2")
        server.know(postgres="127.0.0.1", redis="127.0.0.1")
        node.know(redis="10.99.0.1")
        for host in (server, node):
            host.new_disk("/mnt")
        node.new_disk(tmp_path)
        assert not node.inside(tmp_path / "flu").exists()

        def environment(name):
            image = {
                "PATH": f"{PATH}:{binary('initdb').parent}",
                "CALIBRANT_HOME": f"/mnt/{name}",
                "TMPDIR": "/mnt",
            }
            # The answer is the same only with the same arithmetic.
            image |= {k: v for k, v in os.environ.items() if k.startswith("OPENBLAS_")}
            # Each container has a /tmp of its own.
            return image | {
                k: v.replace("/tmp/", "/mnt/") for k, v in services[name]["environment"].items()
            }

        def healthy(name):
            kind, *words = services[name]["healthcheck"]["test"]
            words = ["sh", "-c", *words] if kind == "CMD-SHELL" else words
            host = node if name == "worker" else server
            return host.run(*words, env=environment(name), code=None).returncode == 0

        started = {}
        for name, service in services.items():
            assert set(service.get("depends_on", {})) <= started.keys()
            assert not healthy(name)
            if name == "postgres":
                started[name] = start_postgres(server, service["environment"])
            else:
                host = node if name == "worker" else server
                started[name] = host.start(*service["command"], env=environment(name))
            wait_until(lambda name=name: healthy(name), f"{name} to be healthy", pause=0.3)

        user = {
            "PATH": PATH,
            "CALIBRANT_URL": "http://127.0.0.1:8000",
            "CALIBRANT_TOKEN": SECRETS["ADMIN_TOKEN"],
        }
        done = server.run("calibrant", "submit", tmp_path / "flu", "--wait", "--json", env=user)
        here = calibrate(tmp_path / "flu")
        assert json.loads(done.stdout) | {"id": here.id} == here
        assert "NOAUTH" in node.run("redis-cli", "-h", "redis", "ping", code=None).stdout
        for name in reversed(OURS):
            started[name].terminate()
            assert started[name].wait() == 0
            assert not any(secret in started[name].log.read_text() for secret in SECRETS.values())


def test_the_slurm_script_starts_a_worker_that_drains_at_its_signal(cluster, tmp_path):
    script = ROOT / "deploy/worker.sbatch"
    environment = {"PATH": PATH, "HOME": str(tmp_path), "SLURM_CPUS_PER_TASK": "3"}
    refused = subprocess.run([script], env=environment, capture_output=True, text=True, check=False)
    assert (refused.returncode, ".calibrant-broker-url" in refused.stderr) == (2, True)
    (tmp_path / ".calibrant-broker-url").write_text(f"{cluster.redis.url}\n")
    worker = subprocess.Popen([script, "big"], env=environment, start_new_session=True)
    cluster.processes.started.append(worker)
    folder = GatedJob(tmp_path, 3, pool="big")
    job = cluster.client.submit(folder.path)
    folder.wait_for_held(3)
    (name,) = re.findall(r"#SBATCH --signal=B:(\w+)@", script.read_text())
    worker.send_signal(signal.Signals[f"SIG{name}"])
    wait_until(lambda: cluster.listing(worker)["draining"], "it to drain")
    folder.open()
    assert worker.wait() == 0
    cluster.wait_for_runs(job, 4)
    assert cluster.status(job)["runs"]["executed"] == len(folder.executed()) == 4
