"""Job folders for the tests, whose models log each run that is really executed."""

import json
import textwrap

LINE = """
    return {"t": [1, 2, 3], "y": [params["a"] + params["b"] * t for t in (1, 2, 3)]}
"""
NOISY_LINE = """
    noise = [random.gauss(0, 0.1) for _ in range(3)]
    return {"t": [1, 2, 3], "y": [params["a"] + params["b"] * t + noise[t - 1] for t in (1, 2, 3)]}
"""


class JobFolder:
    """Fits a line to (1, 3), (2, 5.5), (3, 7): a = 7/6, b = 2, loss 1/6."""

    def __init__(self, root, body=LINE, head="", **job):
        self.path = root / "job"
        self.log = root / "executed.log"
        self.path.mkdir(parents=True)
        self.job = {
            "model": {"python": "model.py:simulate"},
            "parameters": {"a": {"min": -5, "max": 5}, "b": {"min": -5, "max": 5}},
            "targets": [{"file": "observed.csv", "index": ["t"]}],
        }
        self.write("observed.csv", "t,y\n1,3\n2,5.5\n3,7\n")
        self.model(body, head)
        self.edit(**job)

    def write(self, name, text):
        (self.path / name).parent.mkdir(parents=True, exist_ok=True)
        (self.path / name).write_text(textwrap.dedent(text))

    def model(self, body, head=""):
        start = f"""
            def simulate(params, seed):
                with open({str(self.log)!r}, "a") as log:
                    log.write(json.dumps([params, seed]) + "\\n")
        """
        lines = ["import json, math, os, random, sys, time", textwrap.dedent(head)]
        lines += [textwrap.dedent(start), textwrap.indent(textwrap.dedent(body), "    ")]
        self.write("model.py", "\n".join(lines))

    def edit(self, **job):
        self.job |= job
        self.write("job.yaml", json.dumps(self.job))

    def executed(self):
        """Each run that has been started, as a line of text."""
        return self.log.read_text().splitlines() if self.log.exists() else []

    def forget_executed(self):
        self.log.unlink(missing_ok=True)


def answer(result):
    """The parts of a result that must not depend on the cache, the workers or a crash."""
    same = {key: value for key, value in result.items() if key not in ("id", "runs")}
    return same | {"requested": result["runs"]["requested"], "failed": result["runs"]["failed"]}


AGENTS = """
    def level(params, seed):
        return {"y": [params["a"] * t for t in range(1, 7)]}

    def slope(params, seed):
        return {"y": [params["b"] * t for t in range(1, 7)]}
"""


def with_components(root, body=LINE):
    folder = JobFolder(root, body, method="decomposed")
    folder.write("agents.py", AGENTS)
    folder.write("level.csv", "y\n1.3\n2.2\n3.6\n4.5\n5.9\n7.1\n")
    slope = {"values": {"y": [2.1, 3.9, 6.1, 7.9, 10.2, 11.9]}}
    agents = {"level": ("a", {"file": "level.csv"}), "slope": ("b", slope)}
    components = {
        name: {"parameters": [own], "model": {"python": f"agents.py:{name}"}, "targets": [target]}
        for name, (own, target) in agents.items()
    }
    folder.edit(components=components)
    return folder


CLOSING_CHECKS = 2
"""A short job of a Python model ends by repeating its first run, and its last in a new process."""


def most_checks(runs):
    """The repeats by which a job of so many runs, at one site, shows that its model is one."""
    return 3 + 2 * sum(runs >= 20 * 4**stage for stage in range(9))


def nearly_free(result):
    """Whether a job that was run before has executed only its check of the cache."""
    return 1 <= result["runs"]["executed"] <= max(3, 0.05 * result["runs"]["requested"])
