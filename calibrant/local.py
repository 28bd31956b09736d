"""`calibrate()`, and the local store behind it and the commands."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from calibrant.inputs.data_frames import weights_in
from calibrant.inputs.jobs import JobLike, submission_of
from calibrant.pools import pool_maker
from calibrant.result import Fields, Result
from calibrant_core.arrays import Floats
from calibrant_core.errors import InputError
from calibrant_services.foreground import begin, carry_out
from calibrant_services.operations.rerun import rerun_from_python, run_named
from calibrant_services.results.weight_files import format_by_name
from calibrant_services.service import JobService
from calibrant_services.settings import load_settings
from calibrant_services.submission.own_outputs import write_own_file
from calibrant_services.submission.validation import checked, local_store


@contextmanager
def local_service() -> Iterator[JobService]:
    with local_store() as store:
        yield JobService(store)


def calibrate(
    job: JobLike = None,
    *,
    workers: int | None = None,
    slurm: bool = False,
    sbatch: str | None = None,
    progress: Callable[[dict[str, Any]], None] | None = None,
    **keys: Any,
) -> Result:
    """Run a job on this machine, and return its result.

    `job` is a job file, a folder with job.yaml, or a dict. Other keywords are the job file's keys,
    and replace those in `job`; `model` may be a plain function. `workers` is the number of runs at
    once, by default one for each core. With `slurm` they are made on a Slurm cluster, whose jobs
    get the options in `sbatch`. `progress` is called with the job's status as it goes.

    Raises `InputError` for a job that cannot be used as it is, and `JobFailedError` for one
    that ends without an answer.
    """
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise InputError(f"must be a whole number above 0, and is {workers!r}.", field="workers")
    valid = checked(submission_of(job, keys))
    new_pool = pool_maker(settings := load_settings(), workers, slurm, sbatch)
    with local_service() as service:
        job_id = begin(service, valid)["id"]
        result = carry_out(service, settings, job_id, new_pool, progress or (lambda _: None))
    return Result(result).raise_if_failed()


def analyse(
    job: str | Mapping[str, Any],
    significance: float | None = None,
    tail_index: str | float | None = None,
) -> dict[str, Any]:
    """The analyses of the method `sample`, on the runs of any job on this machine.

    `job` is a result, its id, or a name that only one project's jobs have. That stands for the
    latest of them that succeeded.
    """
    job_id = job if isinstance(job, str) else job["id"]
    with local_service() as service:
        return service.analyse(job_id, significance=significance, tail_index=tail_index)


def weights(job: str | Mapping[str, Any], into: str | PathLike[str] | None = None) -> Floats:
    """The weights of a `reweight` job on this machine, in the order of the sample's rows.

    `job` is its result, or its id. `into` is a file to write them to: .csv, .parquet or .dta.
    """
    job_id = job if isinstance(job, str) else job["id"]
    with local_service() as service:
        if into is not None:
            data = service.weights_file(job_id, format_by_name(str(into)))
            write_own_file(Path(into), data, "into")
        return weights_in(service.weights_csv(job_id))


def rerun(
    job: str | Mapping[str, Any], seed: int | None = None, into: str | PathLike[str] | None = None
) -> Fields:
    """Run the model once, on this machine, at a job's answer, and return all that it gives.

    `job` is a result or a job's id; a run's id repeats that run instead. The `outputs` are lists,
    by name. `into` is a folder to keep, with the model's files and the outputs as CSV.
    """
    with local_service() as service:
        return Fields(rerun_from_python(service.run(run_named(job)), service.bundle, seed, into))
