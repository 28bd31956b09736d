"""Who made each run, where a job and its files came from, and a resumed job's earlier result."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

_COLUMNS = {
    "runs": ["worker"],
    "job_runs": ["worker"],
    "bundles": ["owner"],
    "jobs": ["origin", "upload", "earlier"],
}


def upgrade() -> None:
    for table, names in _COLUMNS.items():
        for name in names:
            op.add_column(table, sa.Column(name, sa.Text))
