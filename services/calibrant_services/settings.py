"""Settings, read from CALIBRANT_* environment variables."""

from pathlib import Path

import platformdirs
from pydantic import Field, ValidationError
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

    @property
    def store_url(self) -> str:
        return self.database_url or f"sqlite:///{self.home.expanduser().resolve() / 'calibrant.db'}"


def load_settings() -> Settings:
    try:
        return Settings()
    except ValidationError as error:
        first = error.errors()[0]
        name = f"CALIBRANT_{first['loc'][0]}".upper()
        raise InputError(sentence(dict(first)), source=name) from None
