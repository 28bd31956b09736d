"""A sample that is too large for one batch keeps many slots busy between its batches."""

from benchmarks.direct import InProcess
from tests.support.in_process import solve


def test_the_next_batch_is_begun_early_and_the_answer_is_the_same(monkeypatch):
    begun, served = [], []
    monkeypatch.setattr("calibrant_core.methods.sample._WIDEST_BATCH", 40)

    def expect(backend, requests):
        begun.append(requests)
        served.append(sum(len(batch.requests) > 9 for batch in backend.batches))

    monkeypatch.setattr(InProcess, "expect", expect)

    def sampled(batch):
        method = {"name": "sample", "points": 100, "batch": batch}
        return solve(lambda p, seed: {"y": p["x"]}, targets=[{"values": {"y": 0.3}}], method=method)

    narrow, _ = sampled(1)
    assert not begun
    wide, seen = sampled(5)
    assert (wide["best"], wide["details"]["sample"]) == (
        narrow["best"],
        narrow["details"]["sample"],
    )
    first, second, third = (
        [r.identity for r in b.requests] for b in seen.batches if len(b.requests) > 9
    )
    assert [[r.identity for r in each] for each in begun] == [first, second, third]
    assert served == [0, 0, 1]  # each is begun before the one before it is waited for
