"""A machine that diverges all the same says so, and replicates to a rescue fork."""

import os
import sqlite3

import pytest

from harness import SqlError, wait_until, with_remote
from harness.process import frozen

DIVERGED = 3


@pytest.fixture
def diverge(pushed, server):
    """Makes the server lose to the laptop, with the row 'lost'. Returns its connection."""

    def run(before=lambda db: None, **options):
        offline = server.connect(sync="manual")
        offline.sql("INSERT INTO t VALUES ('lost')")
        offline.exit()
        pushed.publish("INSERT INTO t VALUES ('won')")
        process = server.spawn()
        before(server.connect("other.db", process=process, sync="manual"))
        return server.connect(process=process, interval="100ms", **options)

    return run


def rescue_fork(db):
    wait_until(lambda: db.status()["rescue_fork"], "it has a rescue fork")
    return db.status()["rescue_fork"]


def names(machine):
    return [volume["name"] for volume in machine.graft("ls")]


@with_remote("directory", "lab", "seaweed", "proxy-writer")
def test_the_loser_goes_on_replicating_to_a_fork(diverge, rows_in_volume):
    loser = diverge()
    fork = rescue_fork(loser)
    assert rows_in_volume(fork) == [1, "lost"]

    loser.sql("INSERT INTO t VALUES ('later')")
    wait_until(lambda: rows_in_volume(fork) == [1, "lost", "later"], "it is saved")
    loser.sql("INSERT INTO t VALUES ('last')")
    assert loser.status()["state"] == "diverged"
    loser.exit()

    assert rows_in_volume(fork) == [1, "lost", "later", "last"]
    assert rows_in_volume() == [1, "won"]


def test_it_is_told_on_standard_error_once_and_again_when_it_ends(diverge):
    loser = diverge()
    fork = rescue_fork(loser)
    wait_until(lambda: fork in loser.process.output(), "it warns")
    for _ in range(3):
        loser.sql("INSERT INTO t VALUES ('later')")
        with pytest.raises(SqlError, match=f"diverged.*{fork}"):
            loser.push()

    loser.graft("reset")

    wait_until(lambda: "follows its remote again" in loser.process.output(), "it says so")
    warning, _ = loser.process.output().splitlines()
    assert warning.startswith('graft: "app.db" has diverged')


def test_the_warning_can_be_turned_off(diverge, server):
    server.env["GRAFT_LOG"] = "off"
    loser = diverge()
    rescue_fork(loser)
    loser.exit()
    assert loser.process.output() == ""


def test_the_warning_never_lands_in_a_file_that_took_the_place_of_standard_error(diverge, server):
    def reuse_descriptor(db):
        os.close(2)
        assert os.open("data", os.O_CREAT | os.O_RDWR) == 2

    loser = diverge(lambda db: db.call(reuse_descriptor))
    rescue_fork(loser)
    loser.exit()

    assert (server.dir / "data").read_bytes() == b""


def test_any_machine_sees_it_in_the_list(diverge, new_machine):
    fork, elsewhere = rescue_fork(diverge()), new_machine()

    listed = {volume["name"]: volume["rescue_of"] for volume in elsewhere.graft("ls")}

    assert listed == {"app.db": None, fork: "app.db"}
    assert "rescue fork" in elsewhere.cli("ls").stdout


def test_push_still_fails_and_reset_reuses_the_fork(diverge, server, rows_in_volume):
    loser = diverge()
    fork = rescue_fork(loser)
    loser.sql("INSERT INTO t VALUES ('later')")
    loser.kill()

    result = server.cli("push", "app.db")
    assert (result.returncode, fork in result.stderr) == (DIVERGED, True)
    assert fork in server.cli("status", "app.db").stdout
    assert server.graft("reset", "app.db")["saved_as"] == fork

    assert names(server) == ["app.db", fork]
    assert rows_in_volume(fork) == [1, "lost", "later"]
    status = server.graft("status", "app.db")
    assert (status["state"], status["rescue_fork"]) == ("synced", None)


def test_on_diverge_refuse_saves_the_work_and_fails_further_writes(diverge, rows_in_volume):
    loser = diverge(on_diverge="refuse")
    fork = rescue_fork(loser)

    with pytest.raises(SqlError) as failure:
        loser.sql("INSERT INTO t VALUES ('refused')")

    assert failure.value.code != sqlite3.SQLITE_BUSY
    assert "diverged" in loser.status()["last_error"]
    assert loser.column("SELECT x FROM t") == rows_in_volume(fork) == [1, "lost"]
    loser.graft("reset")
    loser.sql("PRAGMA busy_timeout = 60000")
    loser.publish("INSERT INTO t VALUES ('accepted')")
    assert rows_in_volume() == [1, "won", "accepted"]


def test_a_partition_ends_in_a_rescue_fork(pushed, new_machine, proxy, lab, rows_in_volume):
    pushed.exit()
    cut_off = new_machine(proxy.remote()).connect(interval="100ms")
    cut_off.publish("INSERT INTO t VALUES (2)")
    with frozen(proxy.process.pid):
        cut_off.sql("INSERT INTO t VALUES ('cut off')")
        new_machine().cli_sql("app.db", "INSERT INTO t VALUES ('connected')")

    assert rows_in_volume(rescue_fork(cut_off)) == [1, 2, "cut off"]
    assert rows_in_volume() == [1, 2, "connected"]


def test_a_fork_that_someone_else_wrote_to_is_left_to_them(diverge, new_machine, rows_in_volume):
    loser = diverge()
    first = rescue_fork(loser)
    new_machine().cli_sql(first, "INSERT INTO t VALUES ('by hand')")

    loser.sql("INSERT INTO t VALUES ('later')")

    wait_until(lambda: loser.status()["rescue_fork"] not in (None, first), "it has another")
    assert rows_in_volume(rescue_fork(loser)) == [1, "lost", "later"]
    assert rows_in_volume(first) == [1, "lost", "by hand"]


def test_a_failure_to_save_is_reported_and_tried_again(diverge, lab, rows_in_volume):
    def refuse_forks(db):
        lab.fault = lambda verb, key: "403" if verb == "PUT" and "app.db-div" in key else None

    loser = diverge(refuse_forks)
    wait_until(lambda: "cannot be saved" in loser.process.output(), "it warns")
    assert "Saving it to a rescue fork failed" in loser.status()["last_error"]

    lab.heal()

    assert rows_in_volume(rescue_fork(loser)) == [1, "lost"]


def test_a_deleted_volume_gets_no_new_rescue_fork(diverge, new_machine):
    loser, elsewhere = diverge(), new_machine()
    elsewhere.remove(rescue_fork(loser))
    elsewhere.remove("app.db")

    loser.sql("INSERT INTO t VALUES ('later')")

    with pytest.raises(SqlError, match="deleted is not brought back"):
        loser.push()
    assert names(elsewhere) == []


@with_remote("directory", "lab")
def test_a_deleted_volume_is_not_brought_back(pushed, server):
    server.remove("app.db")

    pushed.sql("INSERT INTO t VALUES (2)")
    with pytest.raises(SqlError, match="diverged"):
        pushed.push()
    wait_until(lambda: "cannot be saved" in pushed.process.output(), "it warns")
    pushed.exit()

    assert names(server) == []
