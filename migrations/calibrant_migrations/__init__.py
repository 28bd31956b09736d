"""Alembic revisions. They ship in the wheel, and are applied whenever a store is opened."""

from pathlib import Path

from sqlalchemy import Connection

_FOLDER = Path(__file__).parent


def revisions() -> list[str]:
    """Oldest first. Read from the file names, since importing Alembic is slow."""
    return sorted(path.name[1:5] for path in (_FOLDER / "versions").glob("r[0-9]*.py"))


def upgrade(connection: Connection, revision: str = "head") -> None:
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(_FOLDER).replace("%", "%%"))
    command.upgrade(config, revision)
