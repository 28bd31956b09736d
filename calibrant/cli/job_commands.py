"""The commands that act on stored jobs, on a server or here."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import click

from calibrant.cli import options
from calibrant.cli.connection import connect
from calibrant.cli.folder_commands import run_in_foreground
from calibrant_core.errors import InputError, ServiceError, listing
from calibrant_core.result_types import VerdictCode

if TYPE_CHECKING:
    from calibrant.client import Client
    from calibrant_services.service import JobService

_SUFFIXES = {".html": "html", ".csv": "csv", ".md": "markdown", ".tex": "latex"}
wait_option = click.option("--wait", is_flag=True, help="Follow the job, and print its result.")


def _follow(
    connection: "Client | JobService", job_id: str, as_json: bool, out: Path | None
) -> None:
    from calibrant.cli.output import conclude, progress_display

    try:
        with progress_display() as progress:
            for status in connection.events(job_id):
                progress(status)
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(f"The job goes on. To stop it: calibrant cancel {job_id}")
        raise
    conclude(connection.result(job_id), as_json, out, connection)


def _after_queueing(
    client: "Client", status: dict[str, object], wait: bool, as_json: bool, out: Path | None
) -> None:
    from calibrant.cli.output import say, show

    job_id = str(status["id"])
    if wait or out:
        say(f"Queued job {job_id}.")
        _follow(client, job_id, as_json, out)
    else:
        say(f"Queued. To follow it: calibrant watch {job_id}")
        show(status, as_json, lambda _: job_id)


@click.command()
@options.job
@wait_option
@options.as_json
@options.out
@options.seed
@options.method
@options.batch
@click.option("--pool", metavar="NAME", help="Replace the job's pool.")
@click.option("--priority", type=int, metavar="N", help="Replace the job's priority.")
def submit(job: Path, wait: bool, as_json: bool, out: Path | None, **replaced: Any) -> None:
    """Upload a job to the server, and queue it."""
    from calibrant.cli.output import prepare_out, say
    from calibrant.client import Client

    if out:
        from calibrant_services.submission.from_folder import open_job

        prepare_out(
            out, {"method": replaced["method"]} if replaced["method"] else open_job(job)[0], job
        )
    with Client() as client:
        status = client.submit(job, **options.job_keys(replaced))
        with suppress(ServiceError):
            pools = [pool["name"] for pool in client.workers()["pools"]]
            from calibrant_core.kinds import needs
            from calibrant_core.traits import Need

            needs_a_worker = status.get("remote") and needs(status, Need.MODEL)
            if needs_a_worker and status["pool"] not in pools:
                others = f"Pools that have: {listing(pools)}."
                say(f"The pool {status['pool']} has no worker yet. {others}")
        _after_queueing(client, status, wait, as_json, out)


@click.command()
@click.option(
    "--limit",
    type=click.IntRange(1, 1000),
    default=50,
    metavar="N",
    show_default=True,
    help="The most jobs to list.",
)
@click.option(
    "--status",
    type=click.Choice(["queued", "running", "succeeded", "failed", "cancelled"]),
    help="List only the jobs in this state.",
)
@click.option(
    "--verdict",
    type=click.Choice(get_args(VerdictCode)),
    help="List only the jobs with this verdict.",
)
@options.as_json
def jobs(limit: int, status: str | None, verdict: str | None, as_json: bool) -> None:
    """List jobs, the newest first."""
    from calibrant.cli.output import show
    from calibrant.display import jobs_display

    with connect() as connection:
        filters = {"verdict": verdict} if verdict else {}
        show(connection.jobs(limit, 0, status, **filters), as_json, jobs_display)


@click.command()
@options.job_id
@options.as_json
def status(job_id: str, as_json: bool) -> None:
    """Show how far a job has come."""
    from calibrant.cli.output import show
    from calibrant.display import status_display

    with connect() as connection:
        show(connection.status(job_id), as_json, status_display)


@click.command()
@options.job_id
@options.as_json
@options.out
def watch(job_id: str, as_json: bool, out: Path | None) -> None:
    """Follow a job until it ends, and print its result."""
    with connect() as connection:
        _follow(connection, job_id, as_json, out)


@click.command()
@options.job_id
@options.as_json
@options.out
def result(job_id: str, as_json: bool, out: Path | None) -> None:
    """Print the result of a job that has ended."""
    from calibrant.cli.output import conclude

    with connect() as connection:
        conclude(connection.result(job_id), as_json, out, connection)


@click.command()
@options.job_id
@click.option(
    "--format",
    type=click.Choice(list(_SUFFIXES.values())),
    help="html is the report; the others are one table alone. Default: by --out, or html.",
)
@click.option(
    "--out",
    type=click.Path(path_type=Path, allow_dash=True),
    metavar="PATH",
    help="A file, a folder, or - for standard output. Default: report-ID.html, or - for estimates.",
)
@click.option(
    "--table",
    default="estimates",
    metavar="NAME",
    help="For msm, moments or moment_sensitivity may take the place of the estimates.",
)
def report(job_id: str, format: str | None, out: Path | None, table: str) -> None:
    """Write a job's report, as one HTML file that opens offline, or export its estimates."""
    from calibrant.cli.output import write_file

    format = format or _SUFFIXES.get(out.suffix.lower() if out else "", "html")
    with connect() as connection:
        text = connection.report(job_id, format, table)
    if str(out) == "-" or (out is None and format != "html"):
        click.echo(text.encode(errors="replace"), nl=False)
        return
    suffix = next(suffix for suffix, name in _SUFFIXES.items() if name == format)
    path = out or Path(f"report-{job_id}.html")
    if path.is_dir() or not path.suffix:
        path /= f"{'report' if format == 'html' else table}{suffix}"
    write_file(path, text.encode(errors="replace"))
    click.echo(f"Wrote {path.resolve()}")


@click.command()
@options.job_id
@click.option(
    "--out",
    type=click.Path(path_type=Path, dir_okay=False),
    required=True,
    metavar="FILE",
    help="It ends in .csv, .parquet or .dta.",
)
def weights(job_id: str, out: Path) -> None:
    """Write a reweighting's weights as CSV, Parquet or a Stata file."""
    from calibrant.cli.output import write_file
    from calibrant_services.results.weight_files import format_by_name

    with connect() as connection:
        write_file(out, connection.weights_file(job_id, format_by_name(str(out))))
    click.echo(f"Wrote {out.resolve()}")


@click.command()
@options.job_id
@click.option(
    "--significance",
    type=float,
    metavar="P",
    help="The chance that de Haan's interval misses. Default: 0.1.",
)
@click.option(
    "--tail-index", metavar="RULE", help="The α of that interval: dimension, estimate, or a number."
)
@options.as_json
def analyse(job_id: str, significance: float | None, tail_index: str | None, as_json: bool) -> None:
    """Show what a job's runs say of the loss, and of which parameters matter."""
    from calibrant.cli.output import show
    from calibrant.display import analysis_display

    with connect() as connection:
        found = connection.analyse(job_id, significance=significance, tail_index=tail_index)
        show(found, as_json, analysis_display)


@click.command()
@options.job_id
@options.as_json
def cancel(job_id: str, as_json: bool) -> None:
    """Stop a job. Its finished runs are kept."""
    from calibrant.cli.output import show
    from calibrant.display import status_display

    with connect() as connection:
        show(connection.cancel(job_id), as_json, status_display)


@click.command()
@options.job_id
@click.option("--runs", type=options.POSITIVE, metavar="N", help="The whole new budget of runs.")
@click.option("--retry-failed", is_flag=True, help="Execute the job's failed runs again.")
@wait_option
@options.as_json
@options.out
@options.workers
@options.slurm
@options.sbatch
def resume(
    job_id: str,
    runs: int | None,
    retry_failed: bool,
    wait: bool,
    as_json: bool,
    out: Path | None,
    workers: int | None,
    slurm: bool,
    sbatch: str | None,
) -> None:
    """Go on with a job that has ended, reusing all its runs.

    On a server the job is queued. On this machine it runs now.
    """
    from calibrant.cli.output import prepare_out
    from calibrant.client import Client

    with connect() as connection:
        prepare_out(out, connection.status(job_id))
        if isinstance(connection, Client):
            if slurm:
                problem = "is for a job in this machine's store. Use `calibrant --local resume`."
                raise InputError(problem, field="--slurm")
            _after_queueing(
                connection, connection.resume(job_id, runs, retry_failed), wait, as_json, out
            )
        else:
            from calibrant.pools import pool_maker
            from calibrant_services.settings import load_settings

            new_pool = pool_maker(load_settings(), workers, slurm, sbatch)
            connection.resume(job_id, runs, retry_failed, attached=True)
            run_in_foreground(connection, job_id, as_json, out, new_pool)


@click.command(context_settings={"ignore_unknown_options": True})  # so that -5 is a number
@options.job_id
@click.argument("level", metavar="N", type=click.IntRange(-100, 100))
@options.as_json
def priority(job_id: str, level: int, as_json: bool) -> None:
    """Change a job's priority. A free slot goes to the highest; the default is 0."""
    from calibrant.cli.output import show

    with connect() as connection:
        changed = connection.set_priority(job_id, level)
    show(changed, as_json, lambda job: f"Job {job['id']} has priority {job['priority']}.")


@click.command()
@options.job_id
def delete(job_id: str) -> None:
    """Remove a job that has ended, with its result."""
    with connect() as connection:
        connection.delete(job_id)
    click.echo(f"Deleted job {job_id}. `calibrant cache prune` removes its runs' outputs too.")


@click.command()
@click.argument("run_id", metavar="RUN")
@click.option("--into", type=click.Path(path_type=Path), metavar="DIR", help="The folder to keep.")
@click.option("--no-timeout", is_flag=True, help="Let it go on past the model's timeout.")
@click.option("--best", is_flag=True, help="Run the model at the job's answer.")
@click.option("--seed", type=int, metavar="N", help="Give the model this seed instead.")
@options.as_json
def rerun(
    run_id: str, into: Path | None, no_timeout: bool, best: bool, seed: int | None, as_json: bool
) -> None:
    """Run the model once on this machine, and keep its folder and all its outputs.

    RUN is a run's id, as in runs.csv; or a job's id, for its first failed run, or for its answer
    with --best or if no run failed.
    """
    from calibrant.cli.output import say, show
    from calibrant.display import rerun_display
    from calibrant_services.operations.rerun import new_folder, on_another_seed, run_named
    from calibrant_services.operations.rerun import rerun as again

    with connect() as connection:
        job_id, numbered, _ = run_id.partition("-")
        if best or not (numbered or connection.status(job_id)["runs"]["failed"]):
            run_id = run_named(job_id)
        run = on_another_seed(connection.run(run_id), seed)
        folder = new_folder(run["id"], into)
        say(f"{'Repeating' if run['status'] else 'Starting'} run {run['id']} in {folder}")
        found = again(run, connection.bundle, folder, timed=not no_timeout)
    show(found, as_json, rerun_display)
    if found["error"]:
        raise SystemExit(1)


COMMANDS = (
    submit,
    jobs,
    status,
    watch,
    result,
    report,
    weights,
    analyse,
    cancel,
    resume,
    priority,
    delete,
    rerun,
)
