"""Work goes on through an outage, and sync resumes unasked."""

import time

import pytest

from harness import SqlError, wait_until, within


@pytest.mark.parametrize("fault", ["drop", "503", "403"])
def test_commits_made_offline_are_pushed_when_the_remote_returns(
    pushed, laptop, server, lab, fault
):
    pushed.exit()
    db = laptop.connect(sync="auto", interval="50ms", timeout="500ms")
    lab.fault = lambda verb, key: fault
    db.sql("INSERT INTO t VALUES (2)")
    wait_until(lambda: db.status()["last_error"], "the outage shows")
    db.sql("INSERT INTO t VALUES (3)")
    assert (db.status()["state"], db.status()["unpushed"]) == ("ahead", 2)

    lab.heal()
    wait_until(lambda: db.status()["state"] == "synced", "sync resumes")
    wait_until(lambda: db.status()["last_error"] is None, "the error clears")
    assert server.connect().column("SELECT x FROM t") == [1, 2, 3]


def test_replica_reads_its_cache_offline_and_follows_afterwards(db, server, lab):
    db.fill(10)
    db.push()
    replica = server.connect(sync="auto", interval="50ms", timeout="1s")
    cached = "SELECT data FROM blobs WHERE id = 1"
    expected = replica.value(cached)
    with lab.stall():
        with within(10), pytest.raises(SqlError, match="I/O"):
            replica.digest()
        assert replica.value(f"PRAGMA shrink_memory; {cached}") == expected

    db.publish("UPDATE blobs SET data = 'new' WHERE id = 1")
    wait_until(lambda: replica.value(cached) == "new", "the replica follows")


def test_attempts_thin_out_while_the_remote_stays_down(pushed, laptop, lab):
    pushed.exit()
    db = laptop.connect(sync="auto", interval="20ms")
    # A refusal is not retried within a round.
    lab.fault = lambda verb, key: "403"
    lab.requests.clear()
    for row in range(200):
        db.sql("INSERT INTO t VALUES (?)", row)
        time.sleep(0.02)

    # Each round asks whose turn it is, and then tries to push.
    about_the_turn = sum("/turns/" in each.key for each in lab.requests)
    assert 1 <= about_the_turn <= 40
    assert 1 <= len(lab.requests) - about_the_turn <= 40


def test_cut_downloads_resume_where_they_stopped(db, server, lab):
    db.fill(8)
    db.push()
    replica, cuts = server.connect(), ["cut"] * 6
    lab.fault = lambda verb, key: cuts.pop() if cuts and "/segments/" in key else None
    lab.take_counts()

    replica.graft("hydrate")
    assert cuts == []
    assert lab.take_counts()["bytes_down"] < 1.05 * lab.stored_bytes()
    assert replica.digest() == db.digest()


@pytest.mark.parametrize("kind", ["/names/", "/log/"])
def test_cut_metadata_is_not_taken_for_damage(pushed, server, lab, kind):
    cuts = ["cut"] * 2
    lab.fault = lambda verb, key: cuts.pop() if cuts and verb == "GET" and kind in key else None

    assert server.connect().column("SELECT x FROM t") == [1]
    assert cuts == []
