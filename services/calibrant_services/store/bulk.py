"""Many rows to a statement. Postgres takes an array for each column, far faster than row by row."""

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa


def insert_rows(
    connection: sa.Connection, table: sa.Table, rows: Sequence[Sequence[Any]], replace: bool = False
) -> None:
    """Rows are in the table's column order, in the driver's own types.

    One whose key is taken is dropped, or replaces the old one.
    """
    names = [f'"{column.name}"' for column in table.c]
    keys = [f'"{column.name}"' for column in table.primary_key]
    changes = ", ".join(f"{name} = excluded.{name}" for name in names if name not in keys)
    head = f"INSERT INTO {table.name} ({', '.join(names)})"
    tail = f"ON CONFLICT ({', '.join(keys)}) DO {f'UPDATE SET {changes}' if replace else 'NOTHING'}"
    if connection.dialect.name == "postgresql":
        arrays = ", ".join(f"%b::{c.type.compile(connection.dialect)}[]" for c in table.c)
        columns = tuple(map(list, zip(*rows, strict=True)))
        connection.exec_driver_sql(f"{head} SELECT * FROM unnest({arrays}) {tail}", [columns])
    else:
        marks = ", ".join("?" * len(names))
        connection.exec_driver_sql(f"{head} VALUES ({marks}) {tail}", list(map(tuple, rows)))


def rows_with_keys(connection: sa.Connection, table: sa.Table, keys: Sequence[bytes]) -> list[Any]:
    head = f"SELECT {', '.join(table.c.keys())} FROM {table.name} WHERE key"
    if connection.dialect.name == "postgresql":
        return list(connection.exec_driver_sql(f"{head} = ANY(%b)", [(list(keys),)]))
    found: list[Any] = []
    for at in range(0, len(keys), 900):
        some = tuple(keys[at : at + 900])
        found += connection.exec_driver_sql(f"{head} IN ({', '.join('?' * len(some))})", some)
    return found
