"""Alembic's entry point. The store supplies the connection and its transaction."""

from alembic import context

context.configure(
    connection=context.config.attributes["connection"], version_table="calibrant_version"
)
context.run_migrations()
