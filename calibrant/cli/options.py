"""Options that several commands share."""

from pathlib import Path
from typing import Any

import click

POSITIVE = click.IntRange(1, 2**31 - 1)

job = click.argument("job", type=click.Path(path_type=Path), default=".")
job_id = click.argument("job_id", metavar="ID")
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
seed = click.option("--seed", type=click.IntRange(0), metavar="N", help="Replace the job's seed.")
method = click.option(
    "--method",
    metavar="NAME",
    help="Use another method, without the job's budget, replications and components.",
)
out = click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Write result.json, runs.csv, fit.csv, report.html and a method's own tables here.",
)
workers = click.option(
    "--workers",
    type=POSITIVE,
    metavar="N",
    help="How many runs are made at once. Default: one for each core.",
)


def _number_or_slots(_: click.Context, __: click.Parameter, given: str | None) -> int | str | None:
    if given in (None, "slots"):
        return given
    if not str(given).isdecimal():
        raise click.BadParameter("give a whole number, or `slots`.")
    return int(str(given))


batch = click.option(
    "--batch",
    callback=_number_or_slots,
    metavar="N|slots",
    help="Size the method's rounds for N slots, or for all that there are.",
)
slurm = click.option("--slurm", is_flag=True, help="Make the runs on a Slurm cluster.")
sbatch = click.option("--sbatch", metavar='"ARGS"', help="Options for each of Slurm's jobs.")


def job_keys(flags: dict[str, Any]) -> dict[str, Any]:
    """Those of the flags that replace a job's keys which were given."""
    from calibrant.inputs.jobs import OtherMethod

    given = {key: value for key, value in flags.items() if value is not None}
    return given | ({"method": OtherMethod(given["method"])} if "method" in given else {})
