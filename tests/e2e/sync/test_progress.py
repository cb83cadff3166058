"""Replication gets on despite a store that stalls, throttles or goes missing, or says why not."""

import shutil
import time

import pytest

from harness import SqlError, wait_until, with_remote, within


@with_remote("lab", "proxy")
def test_an_upload_that_gets_no_answer_is_sent_again(pushed, laptop, server, lab):
    pushed.exit()
    db = laptop.connect(sync="auto", timeout="1s")
    with lab.pause("PUT", "/segments/") as upload:
        db.sql("BEGIN")
        db.fill(8)
        db.sql("COMMIT")
        wait_until(upload.is_reached, "it uploads")

        wait_until(lambda: db.status()["state"] == "synced", "it has pushed", timeout_s=60)

    assert server.connect().digest() == db.digest()


def test_a_download_that_gets_no_answer_is_asked_for_again(db, server, lab):
    db.fill(8)
    db.push()
    replica = server.connect(timeout="1s")
    with lab.pause("GET", "/segments/", skip=1) as download:
        replica.graft("hydrate")
        assert download.is_reached()

    assert replica.digest() == db.digest()


def test_a_store_that_hangs_does_not_delay_another_database(laptop, lab, tmp_path):
    process = laptop.spawn()
    hung = laptop.connect("hung.db", process=process, sync="auto", timeout="10m")
    healthy = laptop.connect(process=process, remote=tmp_path / "folder", sync="commit")
    waiting = []
    lab.fault = lambda verb, key: "/segments/" in key and (waiting.append(key) or time.sleep(600))
    hung.sql("BEGIN")
    hung.fill(60)
    hung.sql("COMMIT")
    wait_until(lambda: len(waiting) >= 5, "its uploads hang")

    with within(60):
        healthy.sql("BEGIN")
        healthy.fill(20)
        healthy.sql("COMMIT")

    assert healthy.status()["version"] == 1


@pytest.mark.parametrize("is_known", [False, True], ids=["just-begun", "already-known"])
def test_the_push_at_close_waits_out_a_store_that_throttles(pushed, laptop, lab, server, is_known):
    pushed.exit()
    db = laptop.connect(sync="auto")
    lab.fault = lambda verb, key: "503"
    db.sql("INSERT INTO t VALUES (2)")
    if is_known:
        wait_until(lambda: db.status()["last_error"], "a push has failed")
    ends = time.monotonic() + 4
    lab.fault = lambda verb, key: "503" if time.monotonic() < ends else None

    db.exit()

    assert server.connect().column("SELECT x FROM t") == [1, 2]
    assert db.process.output() == ""


@pytest.mark.parametrize("closes", [False, True], ids=["exit", "close"])
def test_commits_that_are_left_unpushed_are_reported(pushed, laptop, lab, closes):
    pushed.exit()
    db = laptop.connect(sync="auto")
    lab.fault = lambda verb, key: "403"
    db.sql("INSERT INTO t VALUES (2)")

    (db if closes else db.process).exit()

    [line] = db.process.output().splitlines()
    assert line.startswith('graft: 1 transaction(s) of "app.db" are only on this machine')
    assert "access was denied" in line


def test_a_connection_for_each_request_reports_an_outage_once_and_then_its_end(pushed, laptop, lab):
    pushed.exit()
    process = laptop.spawn()
    for fault in ("403", "403", "403", None):
        lab.fault = lambda verb, key, fault=fault: fault
        db = laptop.connect(process=process, sync="auto")
        db.sql("INSERT INTO t VALUES (2)")
        db.close()

    began, ended = process.output().splitlines()
    assert "only on this machine" in began
    assert "have now been pushed" in ended


@pytest.mark.parametrize("writes", [False, True], ids=["idle", "writing"])
def test_a_folder_that_is_moved_away_is_missing_and_not_diverged(
    pushed, laptop, server, remote, tmp_path, writes
):
    pushed.exit()
    db = laptop.connect(sync="auto", interval="100ms")
    shutil.move(remote.url, tmp_path / "away")
    db.sql("INSERT INTO t VALUES (2)" if writes else "SELECT * FROM t")

    wait_until(lambda: db.status()["last_error"], "it notices")
    assert "put it back" in db.status()["last_error"]
    with pytest.raises(SqlError, match="is missing"):
        db.pull()
    assert db.status()["state"] != "diverged"

    (tmp_path / "away").rename(remote.url)
    wait_until(
        lambda: db.value("SELECT count(*) FROM t") and not db.status()["last_error"], "it heals"
    )
    assert server.connect().column("SELECT x FROM t") == ([1, 2] if writes else [1])


def test_a_push_that_fails_on_this_machine_backs_off(pushed, laptop, lab):
    pushed.sql("INSERT INTO t VALUES (zeroblob(3000) || 'a page that will be damaged')")
    pushed.exit()
    log = laptop.dir / "app.db-graft" / "log"
    log.write_bytes(log.read_bytes().replace(b"will be damaged", b"has been harmed"))
    db = laptop.connect(sync="auto", interval="50ms", handover="off")
    wait_until(lambda: db.status()["last_error"], "the push fails")
    lab.take_counts()

    time.sleep(3)

    # Each try makes one request, and with no pauses there would be sixty.
    assert lab.take_counts()["requests"] < 12
