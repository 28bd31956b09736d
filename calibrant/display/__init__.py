"""What a terminal shows."""

from calibrant.display.jobs import (
    analysis_display,
    check_display,
    jobs_display,
    rerun_display,
    rerun_hint,
    result_display,
    status_display,
)
from calibrant.display.parts import as_text

__all__ = [
    "analysis_display",
    "as_text",
    "check_display",
    "jobs_display",
    "rerun_display",
    "rerun_hint",
    "result_display",
    "status_display",
]
