"""A job whose runs last for as long as the test wishes."""

import os

from tests.support.folders import LINE, JobFolder
from tests.support.waiting import wait_until

_HOLD = """
    if not params["a"] and not os.path.exists({gate!r}):
        time.sleep(1.1)  # so that it counts as a slow model, whose runs travel singly
    if params["a"] and not os.path.exists({gate!r}):
        open({held!r} + "/" + str(os.getpid()), "w").close()
        while not os.path.exists({gate!r}): time.sleep(0.05)"""


class GatedJob(JobFolder):
    """After its trial at the start, it asks for `points` runs at once, which wait for `open()`."""

    def __init__(self, root, points, body="", **job):
        self._gate, self._held = root / "gate", root / "held"
        self._held.mkdir(parents=True)
        hold = _HOLD.format(gate=str(self._gate), held=str(self._held))
        method = {"name": "ga", "population": points + 1, "generations": 1}
        model = {"python": "model.py:simulate", "stochastic": False}
        defaults = {"method": method | {"standard_errors": False}, "model": model}
        super().__init__(root, hold + body + LINE, **defaults | job)

    def held(self):
        """The ids of the processes that have waited."""
        return sorted(map(int, os.listdir(self._held)))

    def wait_for_held(self, count):
        wait_until(lambda: len(self.held()) >= count, f"{count} runs to begin")
        return self.held()

    def open(self):
        self._gate.touch()
