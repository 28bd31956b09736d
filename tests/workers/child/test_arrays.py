"""Any array gives its own numbers. JAX and PyTorch are large, so they are tried where installed."""

import array
import ctypes
import decimal
import importlib.util
import json
import math

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import xarray as xr

from calibrant_core.formats.run_outputs import Outputs
from calibrant_core.runs import FailureKind, Request, read_run
from calibrant_workers.child.errors import FormError
from calibrant_workers.child.models.encoding import encode
from calibrant_workers.runner.command_outputs import stored_outputs
from tests.support.arrays import SinglePrecision

VALUES = [1.5, -2.0, 3.0]


def stored(value):
    outputs = Outputs(encode({"y": value, "after": 7}))
    assert outputs.values(outputs.layout[""]["after"]) == [7]
    return list(outputs.values(outputs.layout[""]["y"]))


class OnlyInterface:
    def __init__(self, values):
        self._values = values
        self.__array_interface__ = values.__array_interface__


class OnlyDlpack:
    def __init__(self, values):
        self.__dlpack__, self.__dlpack_device__ = values.__dlpack__, values.__dlpack_device__


ARRAYS = [
    SinglePrecision(VALUES),
    [SinglePrecision(each) for each in VALUES],
    *(np.array(VALUES, dtype) for dtype in (">f8", ">f4", "f2", "longdouble", "c8", object)),
    np.array([3.0, 0, -2.0, 0, 1.5])[::-2],
    np.array(VALUES)[:, None],
    OnlyInterface(np.array(VALUES, "f4")),
    OnlyDlpack(np.array(VALUES, "f4")),
    array.array("f", VALUES),
    array.array("d", VALUES),
    memoryview(array.array("f", VALUES)),
    (ctypes.c_float.__ctype_be__ * 3)(*VALUES),
    map(decimal.Decimal, VALUES),
    pd.Series(VALUES, dtype="float32[pyarrow]"),
    pd.array(VALUES, "Float32"),
    pl.Series(VALUES, dtype=pl.Float32),
    pl.Series(VALUES).cast(pl.Decimal(5, 1)),
    pa.array(VALUES, pa.float32()),
    pa.chunked_array([VALUES[:1], VALUES[1:]]),
    list(pa.array(VALUES)),
    xr.DataArray(np.float32(VALUES)),
    scipy.sparse.csr_matrix([VALUES]),
]
if importlib.util.find_spec("jax"):
    import jax.numpy as jnp

    ARRAYS += [jnp.array(VALUES), jnp.array(VALUES, jnp.bfloat16), list(jnp.array(VALUES))]
if importlib.util.find_spec("torch"):
    import torch

    learnt = torch.tensor(VALUES, requires_grad=True) * 1
    ARRAYS += [learnt, list(learnt), learnt.to(torch.bfloat16)]


@pytest.mark.parametrize("value", ARRAYS, ids=lambda value: type(value).__name__)
def test_an_array_gives_its_own_numbers(value):
    assert stored(value) == VALUES


@pytest.mark.parametrize(
    "value",
    [
        np.ma.masked_array([1, 999, 3], [0, 1, 0]),
        list(np.ma.masked_array([1.0, 999, 3], [0, 1, 0])),
        pd.array([1, None, 3], "Int64"),
        pl.Series([1, None, 3]),
        pa.array([1, None, 3]),
    ],
)
def test_what_is_masked_or_null_is_not_a_number(value):
    assert stored(value) == pytest.approx([1, math.nan, 3], nan_ok=True)


@pytest.mark.parametrize("library", [pd.Series, pd.Index, pl.Series, pa.array])
def test_times_keep_their_zone(library):
    noon = pd.Series(pd.date_range("2023-06-01 12:00", periods=1, tz="Europe/Paris"))
    assert stored(library(noon)) == ["2023-06-01T12:00:00+02:00"]


@pytest.mark.parametrize(
    "library", [pl.DataFrame, pl.LazyFrame, pa.table, pa.RecordBatch.from_pydict]
)
def test_a_table_of_any_library_is_stored_as_a_mapping_is(library):
    columns = {"site": ["a", "b"], "y": [1.5, 2.5]}
    assert encode(library(columns)) == encode(columns)


def test_an_array_that_gives_other_values_than_it_claims_is_refused():
    class Lying(SinglePrecision):
        def __array__(self, dtype=None, copy=None):
            return np.zeros(1)

    with pytest.raises(FormError, match=r"has the shape \(3,\) but gives 1 values"):
        stored(Lying(VALUES))


@pytest.mark.parametrize("lost", [4, 8])
def test_the_length_is_checked_on_arrival(lost):
    failure = read_run(Request("{}", 1), encode({"y": VALUES})[:-lost]).failure
    assert (failure.kind, "3 numbers take 24" in failure.message) == (FailureKind.FORM, True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("t y\n1 1.0D+03\n2 -.5d-1\n3 0.22-109\n", [1000, -0.05, 2.2e-110]),
        ("y\n0.22478670-109\n1.5000+120\n2.0D3\n", [2.247867e-110, 1.5e120, 2000]),
        ("y = 0.1000D+01\n", [1]),
        ("t,y\n1,0.5E+00\n2,********\n3,-0.11-300\n", [0.5, math.nan, -1.1e-301]),
        ("y,n\n0-2.5,1\n2.5-100,2\n", ["0-2.5", "2.5-100"]),
    ],
)
def test_fortrans_numbers(text, expected):
    entry = json.dumps({"output": [{"file": "out.txt"}]})
    outputs = Outputs(stored_outputs(f"[{len(text)}]\n{text}".encode(), entry, 10**6))
    found = list(outputs.values(outputs.layout[""]["y"]))
    np.testing.assert_equal(found, expected)
