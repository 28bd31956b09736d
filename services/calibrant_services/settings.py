"""Settings, read from CALIBRANT_* environment variables."""

from contextlib import suppress
from pathlib import Path
from typing import Literal

import platformdirs
from pydantic import Field, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from calibrant_core.errors import InputError
from calibrant_core.schema import sentence


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="CALIBRANT_", env_ignore_empty=True, frozen=True)

    home: Path = Field(default_factory=lambda: platformdirs.user_data_path("calibrant"))
    database_url: str | None = Field(default=None, repr=False)
    broker_url: str | None = Field(default=None, repr=False)
    token: str | None = Field(default=None, repr=False)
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
