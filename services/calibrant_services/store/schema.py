"""The tables. A change here needs a revision in `calibrant_migrations`."""

import json
from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Dialect,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    TypeDecorator,
    false,
    text,
    true,
)

from calibrant_core.errors import storable


class Json(TypeDecorator[Any]):
    """JSON as text, because Postgres's jsonb reorders keys and refuses NUL."""

    impl = Text
    cache_ok = True

    def process_bind_param(self, value: Any, dialect: Dialect) -> str | None:
        return None if value is None else json.dumps(value, allow_nan=False)

    def process_result_value(self, value: str | None, dialect: Dialect) -> Any:
        return None if value is None else json.loads(value)


class ShownJson(Json):
    """It holds text from a model, which may not be valid Unicode. That is mended as it is read, so
    that what an earlier release stored is too."""

    cache_ok = True

    def process_result_value(self, value: str | None, dialect: Dialect) -> Any:
        found = super().process_result_value(value, dialect)
        return _mended(found) if value and "\\ud" in value else found


def _mended(value: Any) -> Any:
    if isinstance(value, dict):
        return {storable(key): _mended(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_mended, value))
    return storable(value) if isinstance(value, str) else value


metadata = MetaData()
_FAILED = text("failure IS NOT NULL")

bundles = Table(
    "bundles",
    metadata,
    Column("digest", Text, primary_key=True),
    Column("created", Double, nullable=False),
    Column("data", LargeBinary, nullable=False),
    Column("uploaded", Boolean, nullable=False, server_default=true()),  # so it awaits its job
    Column("owner", Text),  # the name of the token that uploaded it last
)

jobs = Table(
    "jobs",
    metadata,
    Column("id", Text, primary_key=True),
    Column("name", Text, nullable=False),
    Column("status", Text, nullable=False, index=True),
    Column("method", Text, nullable=False),
    Column("pool", Text, nullable=False),
    Column("identity", Text, nullable=False),  # equal for jobs with the same spec and files
    Column("fingerprint", Text, nullable=False),
    Column("model_bundle", Text, nullable=False),
    Column("data_bundle", Text, nullable=False),
    Column("attached", Boolean, nullable=False),  # run by its own command, not by a server
    Column("idempotency_key", Text, index=True, unique=True),
    Column("created", Double, nullable=False, index=True),
    Column("started", Double),
    Column("finished", Double),
    Column("lease_until", Double),
    Column("seconds", Double, nullable=False, default=0),
    Column("lease_owner", Text),
    Column("lease_epoch", BigInteger, nullable=False, default=0),
    Column("executed", BigInteger, nullable=False, default=0),
    Column("cached", BigInteger, nullable=False, default=0),
    Column("failed", BigInteger, nullable=False, default=0),
    Column("budget_runs", BigInteger),
    Column("stop_reason", Text),
    Column("note", Text),
    Column("best", Json),
    Column("error", ShownJson),
    Column("spec", Json, nullable=False),
    Column("state", ShownJson, nullable=False, default=dict),
    Column("history", Json, nullable=False, default=list),
    Column("findings", ShownJson),
    Column("owner", Text),  # the name of the token that submitted it
    Column("priority", Integer, nullable=False, server_default="0"),
    Column("budget_seconds", Double),
    Column("remote", Boolean, nullable=False, server_default=false()),  # for a broker's workers
    Column("resumes", Integer, nullable=False, server_default="0"),
    Column("origin", Text),  # equal for jobs from the same folder
    Column("upload", Text),  # the bundle that it was made from
    Column("earlier", ShownJson),  # its last finished result, while it has been resumed since
    Column("verdict", Text),  # the code, from when it was first asked for after the job ended
    Column("verdict_text", Text),
)

# One model in one state of the outside files and libraries that it loads.
caches = Table(
    "caches",
    metadata,
    Column("id", Text, primary_key=True),
    Column("fingerprint", Text, nullable=False, index=True),
    Column("shared", Boolean, nullable=False),
    Column("created", Double, nullable=False),
    Column("dependencies", Json, nullable=False),
    Column("versions", ShownJson, nullable=False),
)

# The outputs of successful runs, for every job to use.
runs = Table(
    "runs",
    metadata,
    Column("key", LargeBinary, primary_key=True),
    Column("cache_id", Text, nullable=False),
    Column("seconds", Double, nullable=False),
    Column("outputs", LargeBinary, nullable=False),
    Column("worker", Text),
)

# Each job's runs in the order in which it asked for them, failed ones included.
job_runs = Table(
    "job_runs",
    metadata,
    Column("job_id", Text, primary_key=True),
    Column("number", BigInteger, primary_key=True),
    Column("key", LargeBinary, nullable=False),
    Column("model", Text, nullable=False),
    Column("parameters", Text, nullable=False),
    Column("seed", Integer, nullable=False),
    Column("cached", Boolean, nullable=False),
    Column("seconds", Double, nullable=False),
    Column("loss", Double),
    Column("worker", Text),
    Column("failure", ShownJson),
    Index("ix_job_runs_failed", "job_id", "number", sqlite_where=_FAILED, postgresql_where=_FAILED),
)

# What a replay must ask for again.
batches = Table(
    "batches",
    metadata,
    Column("job_id", Text, primary_key=True),
    Column("number", BigInteger, primary_key=True),
    Column("digest", LargeBinary, nullable=False),
)

# A job's tables that are too large for its result.
artifacts = Table(
    "artifacts",
    metadata,
    Column("job_id", Text, primary_key=True),
    Column("name", Text, primary_key=True),
    Column("data", LargeBinary, nullable=False),  # CSV, packed with zlib
)

tokens = Table(
    "tokens",
    metadata,
    Column("name", Text, primary_key=True),
    Column("digest", Text, nullable=False, index=True, unique=True),
    Column("role", Text, nullable=False),
    Column("created", Double, nullable=False),
    Column("revoked", Double),
)

sign_ins = Table(
    "sign_ins",
    metadata,
    Column("digest", Text, primary_key=True),  # of the browser's cookie
    Column("token", Text, nullable=False),  # the digest of the token that it stands for
    Column("created", Double, nullable=False),
)

coordinators = Table(
    "coordinators",
    metadata,
    Column("id", Text, primary_key=True),
    Column("seen", Double, nullable=False),
    Column("most_jobs", Integer, nullable=False),
    Column("remote", Boolean, nullable=False),
    Column("demands", Json, nullable=False),  # what its jobs want of the shared workers
)
