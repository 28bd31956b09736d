"""The product installed outside the checkout, as a user gets it."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from tests.support import processes

ROOT = Path(__file__).parents[2]
UV = [sys.executable, "-m", "uv", "--quiet"]


@pytest.fixture(autouse=True)
def with_bytecode(monkeypatch):
    """Or each command would compile every library again."""
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)


def call(*command, **options):
    return subprocess.check_output(list(map(str, command)), text=True, **options)


def from_wheel(source):
    call(*UV, "build", "--out-dir", source / "dist", source)  # by way of the source archive
    return next((source / "dist").glob("*.whl"))


def from_git(source):
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.com"]
    for arguments in (["init", "-q"], ["add", "."], ["commit", "-qm", "Release"]):
        call(*git, *arguments)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [from_wheel, from_git])
def test_init_and_run_work_from_an_install(tmp_path, package):
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "dist"))
    venv = tmp_path / "venv"
    call(*UV, "venv", "--python", sys.executable, venv)
    pinned = ["-c", ROOT / "constraints.txt"]
    call(*UV, "pip", "install", "--python", venv / "bin/python", *pinned, package(source))
    shutil.rmtree(source)
    (tmp_path / "work").mkdir()
    call(venv / "bin/calibrant", "init", "--example", "flu", cwd=tmp_path / "work")
    result = json.loads(call(venv / "bin/calibrant", "run", ".", "--json", cwd=tmp_path / "work"))
    assert result["best"]["loss"] == pytest.approx(4121.94, abs=0.01)


def test_the_lowest_versions_that_it_declares_serve_a_job(tmp_path, monkeypatch, new_cluster):
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "dist"))
    python = tmp_path / "venv/bin/python"
    call(*UV, "venv", "--python", sys.executable, tmp_path / "venv")
    lowest = ["--resolution", "lowest-direct", "-r", source / "pyproject.toml", source]
    call(*UV, "pip", "install", "--python", python, *lowest)
    assert "prometheus-client==0.23." in call(*UV[:-1], "pip", "freeze", "--python", python)
    monkeypatch.setattr(processes, "CALIBRANT", [str(python), "-P", "-m", "calibrant"])
    cluster = new_cluster()
    cluster.add_worker(1)
    processes.run("init", tmp_path / "flu", "--example", "flu")
    result = processes.run_json("submit", tmp_path / "flu", "--out", tmp_path / "out")
    assert result["best"]["loss"] == pytest.approx(4121.94, abs=0.01)
    assert processes.run_json("run", tmp_path / "flu")["best"] == result["best"]
    signed_in = {"Authorization": f"Bearer {processes.TOKEN}"}
    for path in ("", "metrics", "docs", "openapi.json", "workers", f"jobs/{result['id']}"):
        assert httpx.get(f"{cluster.server.url}/{path}", headers=signed_in).status_code == 200, path
