"""A process that is stopped, as by Ctrl-Z, in the middle of background work."""

import fcntl
import os
import sqlite3
import struct
import time
from contextlib import contextmanager

import pytest

from harness import SqlError, wait_until, within

APPEND, COMPACT, MAINTENANCE, CACHE = 3, 4, 6, 7
FIRST_HOLDER_WORD = 51


def take_lock(_, byte, word):
    """Takes a lock as Graft does. Its own holds are too brief to stop a process in."""
    shared = os.open("app.db-graft/shared", os.O_RDWR)
    fcntl.fcntl(shared, fcntl.F_OFD_SETLKW, struct.pack("hhqqi4x", fcntl.F_WRLCK, 0, byte, 1, 0))
    identity = os.stat("/proc/self/ns/pid").st_ino << 32 | os.getpid()
    os.pwrite(shared, struct.pack("Q", identity), word * 8)


@contextmanager
def stopped_while_holding(machine, byte):
    bystander = machine.connect()
    bystander.call(take_lock, byte, FIRST_HOLDER_WORD + byte - 1)
    with bystander.process.frozen():
        yield bystander.process.pid
    bystander.kill()


def test_a_process_that_only_reads_leaves_the_push_to_the_writer(pushed, laptop, lab):
    pushed.exit()
    writer, reader = laptop.connect(sync="auto"), laptop.connect(sync="auto")
    for _ in range(40):
        writer.sql("INSERT INTO t VALUES (2)")
        time.sleep(0.1)

    assert writer.status()["version"] > 2
    assert reader.status()["traffic"]["put"] == 0


def test_a_stopped_pusher_is_reported_and_holds_up_no_commit(pushed, laptop, server, lab):
    pushed.exit()
    pusher = laptop.connect()
    with lab.pause("PUT", "/log/") as push:
        pusher.start("INSERT INTO t VALUES (3); SELECT graft_push()")
        wait_until(push.is_reached, "it pushes")
        with pusher.process.frozen():
            other, direct = laptop.connect(sync="auto"), laptop.connect(sync="commit")
            advice = f"kill -CONT {pusher.process.pid}"
            other.sql("INSERT INTO t VALUES (4)")
            with within(15), pytest.raises(SqlError) as failure:
                direct.sql("INSERT INTO t VALUES (5)")

            assert failure.value.code == sqlite3.SQLITE_BUSY
            assert advice in other.status()["last_error"]
            wait_until(lambda: advice in other.process.output(), "it is on standard error")

    wait_until(lambda: other.status()["state"] == "synced", "replication resumes")
    assert server.connect().column("SELECT x FROM t") == [1, 3, 4]
    wait_until(lambda: "no longer held up" in other.process.output(), "the end is reported")


def test_a_commit_fails_soon_and_says_why_if_the_log_is_held(pushed, laptop):
    with stopped_while_holding(laptop, APPEND) as pid:
        with within(15), pytest.raises(SqlError):
            pushed.sql("INSERT INTO t VALUES (2)")
        assert f"process {pid} was stopped" in pushed.status()["last_error"]

    pushed.sql("INSERT INTO t VALUES (3)")
    assert pushed.column("SELECT x FROM t") == [1, 3]


@pytest.mark.parametrize("lock", [COMPACT, MAINTENANCE, CACHE], ids=["compact", "gc", "cache"])
def test_commits_go_on_whatever_else_is_held(db, server, lock):
    db.fill(8)
    db.push()
    replica = server.connect(sync="auto")

    with stopped_while_holding(server, lock) as pid, within(25):
        # This has to fetch pages, and makes the log overdue for compaction.
        for _ in range(10):
            replica.sql("UPDATE blobs SET data = randomblob(1000)")
        assert f"process {pid} was stopped" in replica.status()["last_error"]

    assert replica.is_intact()
