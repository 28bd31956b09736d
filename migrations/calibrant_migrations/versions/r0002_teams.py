"""Tokens, sign-ins, owners, priorities, coordinators, and the weights of a reweighting."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.add_column("jobs", sa.Column("owner", sa.Text))
    for name in ("priority", "resumes"):
        op.add_column("jobs", sa.Column(name, sa.Integer, nullable=False, server_default="0"))
    op.add_column(
        "jobs", sa.Column("remote", sa.Boolean, nullable=False, server_default=sa.false())
    )
    op.add_column("jobs", sa.Column("budget_seconds", sa.Double))
    failed = sa.text("failure IS NOT NULL")
    op.create_index(
        "ix_job_runs_failed",
        "job_runs",
        ["job_id", "number"],
        sqlite_where=failed,
        postgresql_where=failed,
    )
    # Any earlier bundle may be one whose digest a program still submits.
    op.add_column(
        "bundles", sa.Column("uploaded", sa.Boolean, nullable=False, server_default=sa.true())
    )
    op.create_table(
        "tokens",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("digest", sa.Text, nullable=False),
        sa.Column("role", sa.Text, nullable=False),
        sa.Column("created", sa.Double, nullable=False),
        sa.Column("revoked", sa.Double),
    )
    op.create_index("ix_tokens_digest", "tokens", ["digest"], unique=True)
    op.create_table(
        "coordinators",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("seen", sa.Double, nullable=False),
        sa.Column("most_jobs", sa.Integer, nullable=False),
        sa.Column("remote", sa.Boolean, nullable=False),
        sa.Column("demands", sa.Text, nullable=False),
    )
    op.create_table(
        "sign_ins",
        sa.Column("digest", sa.Text, primary_key=True),
        sa.Column("token", sa.Text, nullable=False),
        sa.Column("created", sa.Double, nullable=False),
    )
    op.create_table(
        "weights",
        sa.Column("job_id", sa.Text, primary_key=True),
        sa.Column("data", sa.LargeBinary, nullable=False),
    )
