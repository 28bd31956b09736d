"""Runs that were stored in the first form of outputs are served unless that form misread them."""

import json
from pathlib import Path

import numpy as np
import pytest
import sqlalchemy as sa

from calibrant import calibrate
from calibrant_core.formats.run_outputs import Outputs
from calibrant_services.store.schema import runs
from calibrant_services.submission.validation import local_store
from tests.support import arrays
from tests.support.folders import JobFolder, nearly_free

HEAD = Path(arrays.__file__).read_text() + "\nimport pandas as pd"


def store_as_before(misread=lambda name, values: values):
    with local_store() as store, store.database.writing() as connection:
        for key, stored in connection.execute(sa.select(runs.c.key, runs.c.outputs)).all():
            outputs = Outputs(stored)
            columns = [(t, n, misread(n, outputs.values(c))) for t, n, c in outputs.columns()]
            header = json.dumps(
                [[table, name, len(each)] for table, name, each in columns]
            ).encode()
            numbers = b"".join(each.tobytes() for _, _, each in columns)
            old = len(header).to_bytes(4, "little") + header + numbers
            connection.execute(sa.update(runs).where(runs.c.key == key).values(outputs=old))


def line(tmp_path, container, **target):
    body = f'y = params["a"] + params["b"] * np.arange(1, 5)\nreturn {{"y": {container}}}'
    return JobFolder(tmp_path, body, HEAD, targets=[{"values": {"y": [3, 5.5, 7, 9]}} | target])


@pytest.mark.parametrize(
    "container", ["y", "np.float32(y)", "pd.Series(y)", "pd.DataFrame({'y': y}).y"]
)
def test_runs_that_were_read_rightly_are_still_served(tmp_path, container):
    folder = line(tmp_path, container)
    first = calibrate(folder.path)
    store_as_before()
    again = calibrate(folder.path)
    assert (again.best, again.warnings) == (first.best, first.warnings)
    assert nearly_free(again)


def test_runs_of_a_misread_array_are_not_served_though_their_moments_agree(tmp_path):
    """At the start every value is 0, and so is whatever is made of its bytes."""
    folder = line(tmp_path, "SinglePrecision(y)", moments=["mean(y)", "sd(y)"])
    first = calibrate(folder.path)
    store_as_before(lambda name, values: values / 2 if name.startswith("rows of") else values)
    again = calibrate(folder.path)
    assert (again.best, again.runs.cached) == (first.best, 0)
    assert "An earlier release stored" in again.warnings[0]
    assert nearly_free(calibrate(folder.path))


@pytest.mark.parametrize(
    ("container", "misread"),
    [
        ("SinglePrecision(y)", lambda name, values: np.float32(values).view("<f8")),
        ("pd.Series(y, list('abcd'))", lambda name, values: values),
    ],
    ids=["float32 as float64", "labels dropped"],
)
def test_runs_that_lost_something_are_not_served(tmp_path, container, misread):
    folder = line(tmp_path, container)
    first = calibrate(folder.path)
    store_as_before(misread)
    again = calibrate(folder.path)
    assert (again.best, again.runs.cached) == (first.best, 0)
    assert "An earlier release stored" in again.warnings[0]
