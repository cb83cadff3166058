"""A full disk is SQLITE_FULL, harms no earlier commit, and passes once there is room."""

import sqlite3
from contextlib import closing

import pytest

from harness import SqlError, with_remote
from harness.small_disk import SmallDisk


@pytest.fixture
def disk(laptop):
    with closing(SmallDisk(laptop.dir / "disk")) as disk:
        yield disk


def insert_until_refused(db, row_bytes):
    """Returns how many rows committed, and the error that ended it."""
    for count in range(100_000):
        try:
            db.sql("INSERT INTO t VALUES (randomblob(?))", row_bytes)
        except SqlError as error:
            return count, error
    pytest.fail("the disk never filled")


@pytest.mark.parametrize("row_bytes", [20_000, 10_000_000], ids=["at-commit", "while-spilling"])
@pytest.mark.parametrize("then", ["carry-on", "crash"])
def test_full_disk_fails_cleanly(laptop, disk, row_bytes, then, assert_replicates):
    db = laptop.connect(disk.dir / "app.db")
    pid = db.process.pid
    db.sql("CREATE TABLE t(x); INSERT INTO t VALUES ('earlier')")
    disk.fill(pid)

    committed, error = insert_until_refused(db, row_bytes)

    assert error.code == sqlite3.SQLITE_FULL, error
    assert db.value("SELECT count(*) FROM t") == 1 + committed
    assert db.is_intact()

    disk.free(pid)
    if then == "crash":
        db.kill()
        db = laptop.connect(disk.dir / "app.db")
    db.sql("INSERT INTO t VALUES (randomblob(?))", row_bytes)
    assert assert_replicates(db).value("SELECT count(*) FROM t") == 2 + committed


@pytest.mark.parametrize("synchronous", ["FULL", "OFF"])
def test_transaction_over_two_databases_fails_in_both(laptop, disk, synchronous):
    db = laptop.connect()
    db.sql(f"""
        PRAGMA auto_vacuum = FULL;
        CREATE TABLE junk AS SELECT zeroblob(100000);
        CREATE TABLE kept AS SELECT randomblob(50000);
        ATTACH '{laptop.uri(disk.dir / "other.db")}' AS other;
        CREATE TABLE other.t(x);
        PRAGMA main.synchronous = {synchronous};
        PRAGMA other.synchronous = {synchronous};
    """)
    before = db.digest()
    disk.fill(db.process.pid)

    with pytest.raises(SqlError) as failure:
        db.sql("BEGIN; DELETE FROM junk; INSERT INTO other.t VALUES (randomblob(900000)); COMMIT")

    assert failure.value.code == sqlite3.SQLITE_FULL
    assert laptop.connect().digest() == db.digest() == before
    assert db.value("SELECT count(*) FROM other.t") == 0


@with_remote("lab")
@pytest.mark.parametrize("row_bytes", [100, 20_000, 10_000_000], ids=["small", "large", "spilling"])
def test_a_backlog_is_pushed_from_a_full_disk(laptop, server, disk, lab, row_bytes):
    db = laptop.connect(disk.dir / "app.db")
    db.publish("CREATE TABLE t(x)")
    db.sql("INSERT INTO t VALUES (randomblob(?))", min(row_bytes, 500_000))
    disk.fill(db.process.pid)
    committed, _ = insert_until_refused(db, row_bytes)
    # Whatever the failed transaction gave back is taken by someone else.
    disk.fill(db.process.pid)

    lab.fault = lambda verb, key: "403" if verb == "PUT" and "/log/" in key else None
    for _ in range(8):
        with pytest.raises(SqlError, match="denied"):
            db.push()
    lab.heal()

    db.push()

    assert db.status()["state"] == "synced"
    assert server.connect().value("SELECT count(*) FROM t") == 1 + committed
