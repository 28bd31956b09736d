"""Where a command's models run: on this machine, on a broker's workers, or on Slurm."""

from collections.abc import Callable
from functools import partial

from calibrant_core.errors import InputError
from calibrant_services.settings import Settings
from calibrant_workers.local_pool import LocalPool
from calibrant_workers.pool import Pool


def pool_maker(
    settings: Settings,
    workers: int | None,
    slurm: bool = False,
    sbatch: str | None = None,
    serving: bool = False,
) -> Callable[[], Pool]:
    """It refuses what cannot work before anything is stored. Only a server uses a given broker."""
    if sbatch is not None and not slurm:
        raise InputError("is for Slurm. Add --slurm.", field="--sbatch")
    url = settings.broker_url if serving else None
    if slurm:
        from calibrant_workers.slurm.pool import SlurmPlan, SlurmPool

        if not workers:
            raise InputError("needs --workers N: how many runs to make at once.", field="--slurm")
        if url:
            raise InputError(
                "starts a Redis of its own. Unset CALIBRANT_BROKER_URL.", field="--slurm"
            )
        home = settings.home.expanduser().resolve()
        secrets = settings.model_secrets if serving else "*"
        plan = SlurmPlan(
            workers, sbatch or "", home, settings.slurm_address, settings.slurm_port, secrets
        )
        return partial(SlurmPool, plan, settings.silence_seconds)
    if url:
        from calibrant_workers.cluster.pool import CeleryPool

        return partial(CeleryPool, url, settings.silence_seconds)
    return partial(LocalPool, workers, serves_others=serving)
