"""Whether a model gives the same outputs again for the same seed, and what to do if not."""

from collections.abc import Collection

import numpy as np

from calibrant_core.diagnostics import Code, Diagnostic
from calibrant_core.problem import Problem
from calibrant_core.runs import MAIN_MODEL, Run

_FEW = 10
"""Counts that differ by less may well agree by chance."""

_REPEATS_OF_FEW_COUNTS = 3
_ENOUGH_COUNTS = 3
"""With fewer counts that vary, two random runs often agree by chance."""
_ROUNDING, _ROUNDING_TO_ZERO = 1e-9, 1e-14
"""Of a value, and of the run's largest value. Both are far below what a finite difference sees."""
_REMEDIES = {
    "numba": "numba has a generator of its own: call `np.random.seed(seed)` inside a compiled "
    "function.",
    "torch": "PyTorch has a generator of its own: call `torch.manual_seed(seed)`.",
    "tensorflow": "TensorFlow has a generator of its own: call `tf.random.set_seed(seed)`.",
    "polars": "Polars has a generator of its own: call `pl.set_random_seed(seed)`.",
}
_IN_PYTHON = "Make every generator from the seed, as in `np.random.default_rng(seed)`."
_IN_A_COMMAND = (
    "Pass `{seed}` to the command, or read CALIBRANT_SEED, and seed its generator with that, as "
    "in R's `set.seed(seed)`."
)


def repeats_needed(one: Run, other: Run) -> int:
    """To tell chance from a seeded model, given its runs on two seeds."""
    if one.values is None or other.values is None:
        return 1
    changes = (one.values - other.values)[one.values != other.values]
    changes = changes[~np.isnan(changes)]
    few_counts = 0 < len(changes) < _ENOUGH_COUNTS and not np.any(changes % 1)
    return _REPEATS_OF_FEW_COUNTS if few_counts and np.abs(changes).max() < _FEW else 1


def disagreements(one: Run, other: Run) -> int:
    """How many values differ by more than another processor's rounding could explain.

    A run that failed disagrees with one that did not.
    """
    if one.outputs and other.outputs and one.outputs.same_as(other.outputs):
        return 0
    ours, theirs = (run.outputs.numbers if run.outputs else run.values for run in (one, other))
    if ours is None or theirs is None:
        return int((ours is None) != (theirs is None))
    if ours.shape != theirs.shape:
        return max(ours.size, theirs.size)
    if one.outputs and other.outputs and one.outputs.header != other.outputs.header:
        return 1
    largest = np.abs(ours[np.isfinite(ours)]).max(initial=0)
    alike = np.isclose(ours, theirs, _ROUNDING, _ROUNDING_TO_ZERO * largest, equal_nan=True)
    return int(np.sum(~alike))


def unseeded_warning(problem: Problem, libraries: Collection[str]) -> Diagnostic:
    """`libraries` are those that the model has loaded."""
    remedies = [remedy for name, remedy in _REMEDIES.items() if name in libraries]
    component = "" if problem.model == MAIN_MODEL else f"Component {problem.model}: "
    text = component + " ".join(
        [
            "The same seed gave different outputs, so the model draws random numbers that do not "
            "come from its seed. The job will give another answer each time, and no run can be "
            "reused.",
            *remedies,
            _IN_A_COMMAND if problem.spec.model.command else _IN_PYTHON,
        ]
    )
    return Code.UNSEEDED.says(text)
