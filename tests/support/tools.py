"""Programs that a machine may lack. CI has them all."""

import os
import shutil
import subprocess

import pytest


def lack(what):
    (pytest.fail if os.environ.get("TEST_EVERY_TOOL") else pytest.skip)(f"there is no {what}")


def require(tool):
    if not shutil.which(tool):
        lack(tool)


def require_namespaces():
    for tool in ("unshare", "nsenter", "ip"):
        require(tool)
    if subprocess.run(["unshare", "--mount", "--net", "true"], check=False).returncode:
        lack("right to make namespaces")
