"""The commands that work on a job folder, with no server."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING

import click

from calibrant.cli import options

if TYPE_CHECKING:
    from collections.abc import Callable

    from calibrant_services.service import JobService
    from calibrant_workers.pool import Pool


@click.command()
@click.argument("folder", metavar="[DIR]", type=click.Path(path_type=Path), default=".")
@click.option("--example", metavar="NAME", help="Write this example, whatever the folder holds.")
def init(folder: Path, example: str | None) -> None:
    """Write a job file for the model and the data in a folder, or else an example to start from."""
    from calibrant.cli.output import say
    from calibrant_services.starting import start_folder

    started = start_folder(folder, example)
    click.echo(f"Wrote {', '.join(started.written)} to {folder.resolve()}.")
    for line in started.guesses:
        say(f"Check: {line}")
    then = "correct those lines, and then calibrant check" if started.guesses else "calibrant run"
    click.echo(f"Next: {then} {shlex.quote(str(folder))}")


@click.command()
def schema() -> None:
    """Print the JSON Schema of a job file, with which editors complete and check it."""
    from calibrant_services.submission.job_schema import job_schema_text

    click.echo(job_schema_text().encode(), nl=False)


@click.command()
@options.job
@options.as_json
@options.method
@options.batch
@click.option("--thorough", is_flag=True, help="Try every parameter, however slow the model is.")
def check(job: Path, as_json: bool, thorough: bool, **replaced: object) -> None:
    """Validate a job, try its model, and estimate the cost."""
    from calibrant.cli.output import show
    from calibrant.display import check_display
    from calibrant.inputs.jobs import submission_of
    from calibrant_services.operations import check as checking
    from calibrant_services.submission.validation import checked

    valid = checked(submission_of(job, options.job_keys(replaced)))
    show(checking.check(valid, thorough), as_json, check_display)


@click.command()
@options.job
@options.as_json
@options.out
@options.workers
@options.seed
@options.method
@options.batch
@options.slurm
@options.sbatch
def run(
    job: Path,
    as_json: bool,
    out: Path | None,
    workers: int | None,
    slurm: bool,
    sbatch: str | None,
    **replaced: object,
) -> None:
    """Run a job on this machine, or from it on a Slurm cluster.

    JOB is a YAML or JSON file, or a folder that holds job.yaml.
    """
    from calibrant.cli.output import prepare_out, say
    from calibrant.inputs.jobs import submission_of
    from calibrant.local import local_service
    from calibrant.pools import pool_maker
    from calibrant_services.foreground import begin
    from calibrant_services.settings import load_settings
    from calibrant_services.submission.validation import checked

    valid = checked(submission_of(job, options.job_keys(replaced)))
    prepare_out(out, valid.document, job)
    new_pool = pool_maker(load_settings(), workers, slurm, sbatch)
    with local_service() as service:
        status = begin(service, valid)
        if status["started"]:
            say(f"Going on with job {status['id']}, from its {status['runs']['requested']:,} runs.")
        run_in_foreground(service, status["id"], as_json, out, new_pool)


def run_in_foreground(
    service: "JobService",
    job_id: str,
    as_json: bool,
    out: Path | None,
    new_pool: "Callable[[], Pool]",
) -> None:
    from calibrant.cli.output import conclude, progress_display
    from calibrant_services.foreground import carry_out
    from calibrant_services.settings import load_settings

    try:
        with progress_display() as progress:
            result = carry_out(service, load_settings(), job_id, new_pool, progress)
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(
            f"Finished runs are kept. To go on, repeat the command, or: calibrant resume {job_id}"
        )
        raise
    conclude(result, as_json, out, service)


COMMANDS = (init, check, run, schema)
