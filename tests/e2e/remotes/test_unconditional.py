"""`conditional=off`: one writer, on a store that has no conditional writes."""

import time

import pytest

from harness import SqlError, slot, wait_until, with_remote
from harness.replicator import query
from harness.s3lab import error

LIVE_S = 15


@pytest.fixture
def lab(lab):
    """As Backblaze B2 is."""
    lab.judge = lambda verb, key, headers: (
        error(501, "NotImplemented") if "if-none-match" in headers else None
    )
    return lab


def opt_in(*machines):
    for machine in machines:
        machine.options["remote"] += "?conditional=off"


@with_remote("lab", "garage")
def test_the_refusal_names_the_opt_in_which_is_then_remembered(laptop, server):
    db = laptop.connect()
    db.sql("CREATE TABLE t(x)")
    with pytest.raises(SqlError, match="add conditional=off"):
        db.push()
    db.exit()

    db = laptop.connect(conditional="off")
    db.fill(1)
    db.publish("INSERT INTO t VALUES (1)")
    db.graft("tag", "first")
    db.graft("fork", "copy.db")
    db.publish("INSERT INTO t VALUES (2)")
    db.graft("gc", "retain=0")
    db.exit()
    assert laptop.connect().publish("INSERT INTO t VALUES (3)") == 3
    assert server.connect().column("SELECT x FROM t") == [1, 2, 3]
    assert server.connect("copy.db").column("SELECT x FROM t") == [1]
    laptop.graft("verify", "app.db")

    health = laptop.graft("health", "app.db")
    assert (health["ok"], health["conditional"]) == (True, False)
    assert "conditional=off" in laptop.cli("health", "app.db").stdout
    with pytest.raises(SqlError, match="conditional"):
        laptop.connect(conditional="on").publish("INSERT INTO t VALUES (4)")


def test_sync_commit_and_a_proxy_are_refused(laptop, lab):
    opt_in(laptop)
    remote = laptop.options["remote"]
    result = laptop.cli("sql", laptop.uri(sync="commit"), "CREATE TABLE t(x)")
    assert "sync=commit needs conditional writes" in result.stderr
    assert not list(laptop.dir.iterdir())
    result = laptop.cli("proxy", "--listen=127.0.0.1:0", f"--remote={remote}")
    assert "conditional=off" in result.stderr


def test_a_second_machine_writes_only_once_the_first_is_silent(laptop, server, lab):
    opt_in(laptop, server)
    first = laptop.connect(sync="auto")
    first.publish("CREATE TABLE t(x)")
    silent_since = time.monotonic()
    second = server.connect(sync="auto")
    with pytest.raises(SqlError, match="locked"):
        second.sql("INSERT INTO t VALUES (2)")
    assert "another machine is writing" in second.status()["last_error"]
    by_hand = server.connect("manual.db", name="app.db")
    with pytest.raises(SqlError, match="another machine is writing"):
        by_hand.publish("INSERT INTO t VALUES (3)")

    second.sql("PRAGMA busy_timeout=60000")
    assert second.publish("INSERT INTO t VALUES (2)") == 2
    assert time.monotonic() - silent_since > LIVE_S - 2
    assert not lab.keys("/turns/")


def test_a_commit_that_was_overwritten_is_found_out_and_saved(laptop, server, lab):
    opt_in(laptop, server)
    first = laptop.connect(sync="auto", interval="1h")
    first.publish("CREATE TABLE t(x)")
    # A fork's first version has no live writer, so two machines may both try for the next.
    first.graft("fork", "both.db")
    ours, theirs = (
        each.connect("both.db", sync="auto", interval="1h") for each in (laptop, server)
    )
    with lab.pause("PUT", slot("log", 2)) as pause:
        theirs.start("INSERT INTO t VALUES ('theirs'); SELECT graft_push()")
        wait_until(pause.is_reached, "the request arrives")
        ours.publish("INSERT INTO t VALUES ('ours')")
    theirs.finish()

    health = ours.graft("health")
    assert [problem["kind"] for problem in health["problems"]][:1] == ["diverged"]
    with pytest.raises(SqlError, match="diverged"):
        ours.publish("INSERT INTO t VALUES ('later')")
    rescued = server.connect("rescued.db", name=ours.status()["rescue_fork"])
    assert rescued.column("SELECT x FROM t") == ["ours", "later"]


def test_a_late_write_over_an_older_commit_leaves_the_newest_version_whole(
    laptop, server, new_machine, lab
):
    opt_in(laptop, server)
    laptop.connect().publish("CREATE TABLE t(x); CREATE TABLE u(x)")
    laptop.graft("fork", "app.db", "both.db")
    ours, theirs = laptop.connect("both.db"), server.connect("both.db")
    with lab.pause("PUT", slot("log", 2)) as pause:
        theirs.start("INSERT INTO t VALUES ('theirs'); SELECT graft_push()")
        wait_until(pause.is_reached, "the request arrives")
        ours.publish("INSERT INTO t VALUES ('ours')")
        ours.publish("INSERT INTO u VALUES ('later')")
    theirs.finish()
    assert not theirs.graft("health")["ok"]
    assert new_machine().connect("both.db").digest() == ours.digest()


def test_a_replicator_that_has_lost_its_volume_is_not_healthy(site, other_site, lab):
    site.url = other_site.url = f"{site.url}&conditional=off"
    site.app().sql("INSERT INTO t VALUES (1)")
    site.once()
    lab.blobs.clear()
    other_site.app()
    other_site.once()
    assert site.run("replicate", "-once", "app.db", site.url).returncode == 3
    assert site.machine.cli("health", "app.db").returncode != 0


def test_a_race_that_is_lost_before_the_second_look_is_no_success(laptop, server, lab):
    opt_in(laptop, server)
    ours, theirs = laptop.connect(), server.connect()
    theirs.sql("CREATE TABLE theirs(x)")
    ours.sql("CREATE TABLE ours(x)")
    with lab.pause("PUT", slot("log", 1)) as late:
        theirs.start("SELECT graft_push()")
        wait_until(late.is_reached, "the request arrives")
        with lab.pause("PUT", slot("log", 1), landed=True) as early:
            ours.start("SELECT graft_push()")
            wait_until(early.is_reached, "the request arrives")
            late.release()
            theirs.finish()
    with pytest.raises(SqlError, match="diverged"):
        ours.finish()


@with_remote("lab", "garage")
@pytest.mark.parametrize("exists", [True, False])
def test_the_replicator_does_not_start_an_application_that_it_cannot_replicate(site, exists):
    if exists:
        site.app().exit()
    start = "sqlite3 app.db 'CREATE TABLE started(x)'"
    result = site.run("replicate", "-exec", start, "app.db", site.url)
    assert (result.returncode, site.path.exists()) == (1, exists)
    assert "add conditional=off" in result.stderr

    site.url += "&conditional=off"
    site.ok("replicate", "-exec", start, "app.db", site.url)
    assert site.is_replicated()


def test_a_restored_file_takes_over_only_once_the_old_replicator_is_silent(site, other_site, lab):
    site.url = other_site.url = f"{site.url}&conditional=off"
    app = site.app()
    with site.replicating() as old:
        other_site.ok("restore", "-o", "app.db", site.url)
        app.sql("INSERT INTO t VALUES ('old')")
        old.wait_for("pushed version 2")
        other_site.app().sql("INSERT INTO t VALUES ('new')")
        with other_site.start("app.db", site.url) as new:
            new.wait_for("another machine is writing")
            app.sql("INSERT INTO t VALUES ('still old')")
            wait_until(site.is_replicated, "the old machine goes on")
            assert old.stop() == 0
            assert new.stop() == 0
    assert query(site.restore(), "SELECT x FROM t") == [("new",)]
    kept = site.restore("-at", "before-takeover-3")
    assert query(kept, "SELECT x FROM t") == [("old",), ("still old",)]
