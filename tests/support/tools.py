"""Programs that a machine may lack. CI has them all."""

import os
import shutil

import pytest


def require(tool):
    if not shutil.which(tool):
        (pytest.fail if os.environ.get("TEST_EVERY_TOOL") else pytest.skip)(f"there is no {tool}")
