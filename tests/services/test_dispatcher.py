"""How runs are cut into chunks."""

import itertools

import pytest

from calibrant_services.dispatcher import Dispatcher, Inbox, Line, Order
from calibrant_workers.messages import ModelRef, Report, Result

SLOTS = 8


class HeldPool:
    """Keeps its chunks until the test finishes them."""

    chunks_a_slot = 1

    def __init__(self):
        self.chunks = []

    def open(self, sink, read_bundle):
        self.sink = sink

    def slots(self, pool):
        return SLOTS

    def submit(self, chunk):
        self.chunks.append(chunk)


def chunk_sizes(seconds, runs):
    """Those of a second order, once a first has shown how long runs take."""
    pool, times = HeldPool(), itertools.cycle(seconds)
    dispatcher, line = Dispatcher(pool, bytes), Line(ModelRef("b", "e", None, 1, "a"), "default")
    for count in (400, runs):
        pool.chunks.clear()
        dispatcher.place(Order(line, {seed: ("{}", seed) for seed in range(count)}, Inbox()))
        for chunk in pool.chunks:  # which grows as it goes
            results = [Result(at, next(times)) for at in range(len(chunk.runs))]
            pool.sink(Report(chunk.id, results, done=True))
    assert sorted(seed for chunk in pool.chunks for _, seed in chunk.runs) == list(range(runs))
    return [len(chunk.runs) for chunk in pool.chunks]


@pytest.mark.parametrize(
    ("seconds", "runs", "sizes"),
    [
        ([60], 20, [1] * 20),
        ([0.1], 43, [5] * SLOTS + [1] * 3),
        ([0.1], 96, [9] * SLOTS + [3] * SLOTS),
        ([1e-5], SLOTS, [1] * SLOTS),
    ],
)
def test_even_runs_are_shared_out_equally_in_chunks_of_a_second_at_most(seconds, runs, sizes):
    assert chunk_sizes(seconds, runs) == sizes


def test_uneven_runs_end_in_small_chunks():
    assert chunk_sizes([0.02, 0.1], 64) == [4] * SLOTS + [2] * SLOTS + [1] * 2 * SLOTS
