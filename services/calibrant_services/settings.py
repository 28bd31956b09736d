"""Settings, read from CALIBRANT_* environment variables."""

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Literal

import platformdirs
from pydantic import Field, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from calibrant_core import limits
from calibrant_core.errors import InputError, suggestion
from calibrant_core.formats.validation import sentence

IN_THE_HOME = (
    "calibrant.db",
    ".lock-test",
    ".login.",
    "written.txt",
    "environments/",
    "reruns/",
    "slurm/",
)
"""How the name of everything begins that Calibrant keeps in CALIBRANT_HOME."""


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="CALIBRANT_", env_ignore_empty=True, frozen=True)

    home: Path = Field(default_factory=lambda: platformdirs.user_data_path("calibrant"))
    database_url: str | None = Field(default=None, repr=False)
    broker_url: str | None = Field(default=None, repr=False)
    broker_hosts: str = ""
    broker_wait_seconds: float = Field(default=math.inf, ge=0)
    slurm_address: str | None = None
    slurm_port: int = Field(default=0, ge=0, le=65535)
    token: str | None = Field(default=None, repr=False)
    model_secrets: str = ""
    lease_seconds: float = Field(default=15, ge=1)
    max_running_jobs: int = Field(default=64, ge=1)
    silence_seconds: float = Field(default=10, ge=3)
    run_tries: int = Field(default=3, ge=1)
    log_format: Literal["json", "text"] | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    health_file: Path | None = None

    @field_validator("log_format", "log_level", mode="before")
    @classmethod
    def _in_any_case(cls, given: object) -> object:
        return given.lower() if isinstance(given, str) else given

    @property
    def store_url(self) -> str:
        return self.database_url or f"sqlite:///{self.home.expanduser().resolve() / 'calibrant.db'}"

    def made_home(self) -> Path:
        """It holds every job's files and data, so it is made for its owner alone."""
        (home := self.home.expanduser()).mkdir(0o700, parents=True, exist_ok=True)
        return home

    def show_health(self) -> None:
        """For a supervisor, which takes an old file for a part that is stuck or cut off."""
        if self.health_file:
            with suppress(OSError):
                self.health_file.touch()


def load_settings() -> Settings:
    try:
        return Settings()
    except ValidationError as error:
        first = error.errors()[0]
        name = f"CALIBRANT_{first['loc'][0]}".upper()
        raise InputError(sentence(dict(first)), source=name) from None


def check_for_serving(settings: Settings) -> list[str]:
    """Refuses now what would fail only later. Returns a warning for each unknown setting."""
    sizes = [each for each in vars(limits).values() if isinstance(each, limits.Limit)]
    values = {limit.setting: limit.value for limit in sizes}
    if settings.health_file and not os.access(settings.health_file.parent, os.W_OK):
        problem = f"the folder {settings.health_file.parent} cannot be written. Choose another."
        raise InputError(problem, source="CALIBRANT_HEALTH_FILE")
    known = [f"CALIBRANT_{name.upper()}" for name in (*Settings.model_fields, "url", "broker_file")]
    known += values
    return [
        f"{name} is not a setting, and is ignored. {suggestion(name, known)}"
        for name in os.environ
        if name.startswith("CALIBRANT_") and name not in known
    ]
