"""Predators and prey, whose best fit few starts lead to. Most end at a flat line."""

import numpy as np

TRUTH = {"birth": 0.6, "eating": 0.03, "death": 0.75, "gain": 0.025, "prey": 30, "predators": 5}


def simulate(p, seed=None):
    prey, predators, path = p["prey"], p["predators"], []
    for _ in range(84):
        prey *= 2.718 ** min((p["birth"] - p["eating"] * predators) / 4, 3)
        predators *= 2.718 ** min((p["gain"] * prey - p["death"]) / 4, 3)
        path.append((prey + 1e-9, predators + 1e-9))
    return dict(zip(("prey", "predators"), np.transpose(path[::4]), strict=True))


_rng = np.random.default_rng(0)
_FAST = {"min": 0, "prior": {"normal": {"mean": 1, "sd": 0.5}}}
_SLOW = {"min": 0, "prior": {"normal": {"mean": 0.05, "sd": 0.05}}}
_FIRST = {"prior": {"lognormal": {"meanlog": float(np.log(10)), "sdlog": 1}}}
JOB = {
    "parameters": dict(zip(TRUTH, [_FAST, _SLOW] * 2 + [_FIRST] * 2, strict=True)),
    "targets": [
        {
            "values": {name: each * _rng.lognormal(0, 0.15, len(each))},
            "noise": {"lognormal": {"sd": "estimate"}},
        }
        for name, each in simulate(TRUTH).items()
    ],
}
