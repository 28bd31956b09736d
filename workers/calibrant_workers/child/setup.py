"""What a runner is told as it starts."""

import os
from collections.abc import Sequence
from typing import NamedTuple


class Setup(NamedTuple):
    scratch: str
    folder: str
    """Holds the model's files."""
    entry: str
    output_limit: int
    foreground: bool
    """The model prints to the user, and runs in `folder` itself."""
    cloudpickle: str
    """Where to borrow it from, in an environment that lacks it."""
    calibrant: str | None = None
    """The same, for `calibrant.align`."""
    uv: str | None = None
    """Set while the model's requirements are still to be installed."""
    environments: str = ""
    in_own_environment: bool = False
    for_the_installer: Sequence[str] = ()
    """Variables that hold secrets of the package index, which the model must not get."""

    @property
    def printed(self) -> str:
        return os.path.join(self.scratch, "printed.txt")
