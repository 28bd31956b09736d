"""Input that could be meant in two ways. It is refused, with all of a job's doubts at once.

A reader that meets one calls `doubt`, and goes on with either reading so as to find the others.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from calibrant_core.errors import InputError, LimitError

_MOST_SHOWN = 20
_gathered: ContextVar[list[InputError] | None] = ContextVar("doubts", default=None)


def doubt(error: InputError) -> None:
    """Its text gives the line that settles it. Unless doubts are being gathered, it is raised."""
    if (gathered := _gathered.get()) is None:
        raise error
    gathered.append(error)


@contextmanager
def doubts_set_aside() -> Iterator[list[InputError]]:
    """For a look that decides no number, such as that at a job which has already been run."""
    token = _gathered.set(gathered := list[InputError]())
    try:
        yield gathered
    finally:
        _gathered.reset(token)


@contextmanager
def doubts_together() -> Iterator[None]:
    """The block's doubts become one error, with any other fault of the input that ends it."""
    if _gathered.get() is not None:  # an outer block decides
        yield
        return
    with doubts_set_aside() as gathered:
        try:
            yield
        except LimitError:
            raise
        except InputError as error:
            gathered.append(error)
    if distinct := list({str(error): error for error in gathered}.values()):
        raise distinct[0] if len(distinct) == 1 else InputError(listed(list(map(str, distinct))))


def listed(problems: list[str]) -> str:
    lines = [f"{len(problems):,} things must be settled before the job can run."]
    lines += [f"- {problem}" for problem in problems[:_MOST_SHOWN]]
    if len(problems) > _MOST_SHOWN:
        lines.append(f"- And {len(problems) - _MOST_SHOWN:,} more.")
    return "\n".join(lines)
