"""Names for targets, so that no two rows of a result have the same label."""

from collections.abc import Callable, Sequence
from itertools import combinations
from pathlib import PurePosixPath

from calibrant_core.errors import InputError
from calibrant_core.spec.job import TargetSpec
from calibrant_core.targets.series import Series

_DESCRIPTIONS: tuple[Callable[[TargetSpec], str], ...] = (
    lambda target: target.table or "",
    lambda target: PurePosixPath(target.file or "").stem,
    lambda target: target.file or "",
    lambda target: str(target.sheet or ""),
    lambda target: ", ".join(f"{name} {each}" for name, each in target.where.items()),
)
"""The first that tells some targets apart names them."""


def target_names(
    targets: Sequence[TargetSpec], series: list[Series], owners: list[int]
) -> list[str]:
    """`owners` gives each series' target. One that needs no name, and has none, gets ""."""
    names = [target.name or "" for target in targets]
    alike: dict[tuple[str, ...], list[tuple[int, Series]]] = {}
    for at, each in zip(owners, series, strict=True):
        alike.setdefault((names[at], each.output, each.spec.role, *each.spec.index), []).append(
            (at, each)
        )
    pairs = {
        (one, other)
        for group in alike.values()
        for (one, ours), (other, theirs) in combinations(group, 2)
        if one != other and not (ours.keys and set(ours.keys).isdisjoint(theirs.keys))
    }
    for one, other in sorted(pairs):
        if names[one]:
            problem = f"`targets[{one}]` has this name and the same rows. Give each its own name."
            raise InputError(problem, field=f"targets[{other}].name")
    for describe in _DESCRIPTIONS:
        found = list(map(describe, targets))
        if all(found[one] and found[other] and found[one] != found[other] for one, other in pairs):
            break
    else:
        found = [f"target {at + 1}" for at in range(len(targets))]
    for at in {at for pair in pairs for at in pair}:
        names[at] = found[at]
    return names
