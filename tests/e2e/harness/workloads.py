"""Functions that run inside a `Process`, where the data is. See `Connection.call`."""

import hashlib
import marshal
import random
from typing import Any


def fill(db: Any, rows: int, seed: int) -> None:
    """Four rows fill a 4 KB page. They join the open transaction, if there is one."""
    generator = random.Random(seed)
    joins = db.in_transaction
    # A transaction that reads first cannot wait for the write lock, which a replicator may hold.
    db.execute("SAVEPOINT fill" if joins else "BEGIN IMMEDIATE")
    db.execute("CREATE TABLE IF NOT EXISTS blobs(id INTEGER PRIMARY KEY, data BLOB)")
    values = ((generator.randbytes(1000),) for _ in range(rows))
    db.executemany("INSERT INTO blobs(data) VALUES (?)", values)
    db.execute("RELEASE fill" if joins else "COMMIT")


def digest(db: Any) -> str:
    total = hashlib.sha256()
    schema = list(db.execute("SELECT type, name, sql FROM sqlite_schema ORDER BY name"))
    total.update(repr(schema).encode())
    for kind, name, _ in schema:
        if kind == "table":
            for row in db.execute(f'SELECT * FROM "{name}" NOT INDEXED'):
                # Later formats depend on reference counts, and so differ for equal rows.
                total.update(marshal.dumps(row, 2))
    return total.hexdigest()
