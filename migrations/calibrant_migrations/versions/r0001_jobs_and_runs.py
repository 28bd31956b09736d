"""Jobs, their runs, the run cache and bundles."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "bundles",
        sa.Column("digest", sa.Text, primary_key=True),
        sa.Column("created", sa.Double, nullable=False),
        sa.Column("data", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "jobs",
        sa.Column("id", sa.Text, primary_key=True),
        *(
            sa.Column(name, sa.Text, nullable=False)
            for name in ("name", "status", "method", "pool", "identity", "fingerprint")
        ),
        sa.Column("model_bundle", sa.Text, nullable=False),
        sa.Column("data_bundle", sa.Text, nullable=False),
        sa.Column("attached", sa.Boolean, nullable=False),
        sa.Column("idempotency_key", sa.Text),
        sa.Column("created", sa.Double, nullable=False),
        *(sa.Column(name, sa.Double) for name in ("started", "finished", "lease_until")),
        sa.Column("seconds", sa.Double, nullable=False),
        sa.Column("lease_owner", sa.Text),
        *(
            sa.Column(name, sa.BigInteger, nullable=False)
            for name in ("lease_epoch", "executed", "cached", "failed")
        ),
        sa.Column("budget_runs", sa.BigInteger),
        *(sa.Column(name, sa.Text) for name in ("stop_reason", "note", "best", "error")),
        *(sa.Column(name, sa.Text, nullable=False) for name in ("spec", "state", "history")),
        sa.Column("findings", sa.Text),
    )
    op.create_index("ix_jobs_status", "jobs", ["status"])
    op.create_index("ix_jobs_created", "jobs", ["created"])
    op.create_index("ix_jobs_idempotency_key", "jobs", ["idempotency_key"], unique=True)
    op.create_table(
        "caches",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("fingerprint", sa.Text, nullable=False),
        sa.Column("shared", sa.Boolean, nullable=False),
        sa.Column("created", sa.Double, nullable=False),
        sa.Column("dependencies", sa.Text, nullable=False),
        sa.Column("versions", sa.Text, nullable=False),
    )
    op.create_index("ix_caches_fingerprint", "caches", ["fingerprint"])
    op.create_table(
        "runs",
        sa.Column("key", sa.LargeBinary, primary_key=True),
        sa.Column("cache_id", sa.Text, nullable=False),
        sa.Column("seconds", sa.Double, nullable=False),
        sa.Column("outputs", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "job_runs",
        sa.Column("job_id", sa.Text, primary_key=True),
        sa.Column("number", sa.BigInteger, primary_key=True),
        sa.Column("key", sa.LargeBinary, nullable=False),
        sa.Column("model", sa.Text, nullable=False),
        sa.Column("parameters", sa.Text, nullable=False),
        sa.Column("seed", sa.Integer, nullable=False),
        sa.Column("cached", sa.Boolean, nullable=False),
        sa.Column("seconds", sa.Double, nullable=False),
        sa.Column("loss", sa.Double),
        sa.Column("failure", sa.Text),
    )
    op.create_table(
        "batches",
        sa.Column("job_id", sa.Text, primary_key=True),
        sa.Column("number", sa.BigInteger, primary_key=True),
        sa.Column("digest", sa.LargeBinary, nullable=False),
    )
