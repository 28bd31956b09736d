"""Who made each run, where a job and its files came from, its earlier result, and its verdict."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

_COLUMNS = {
    "runs": ["worker"],
    "job_runs": ["worker"],
    "bundles": ["owner"],
    "jobs": ["origin", "upload", "earlier", "verdict", "verdict_text"],
}


def upgrade() -> None:
    for table, names in _COLUMNS.items():
        for name in names:
            op.add_column(table, sa.Column(name, sa.Text))
