"""What a terminal shows."""

from calibrant.display.jobs import (
    analysis_display,
    check_display,
    jobs_display,
    rerun_display,
    rerun_hint,
    result_display,
    runs_line,
    status_display,
)
from calibrant.display.parts import Document, as_text, number

__all__ = [
    "Document",
    "analysis_display",
    "as_text",
    "check_display",
    "jobs_display",
    "number",
    "rerun_display",
    "rerun_hint",
    "result_display",
    "runs_line",
    "status_display",
]
