"""What the replicator takes from the machine: disk for a first copy, and threads for idle files."""

import os
import shutil
import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path

import pytest

from harness import MB, disk_usage, slot, wait_until
from harness.replicator import query, sha3sum
from harness.small_disk import SmallDisk

STATE = ".app.db-replicator"


def test_the_first_copy_takes_no_room_and_what_is_written_meanwhile_follows(site, lab):
    app = site.app()
    app.fill(30)
    with lab.pause("PUT", slot("log", 1)) as pause, site.start("app.db", site.url) as daemon:
        wait_until(pause.is_reached, "the request arrives")
        assert disk_usage(site.dir / STATE) < 3 * MB
        app.sql("INSERT INTO t VALUES (1)")
        pause.release()
        assert daemon.stop() == 0
    assert site.is_replicated()

    lab.take_counts()
    app.sql("INSERT INTO t VALUES (2)")
    site.once()
    counts = lab.take_counts()
    assert counts["bytes_up"] + counts["bytes_down"] < MB
    assert disk_usage(site.dir / STATE) < 3 * MB


@pytest.mark.parametrize(
    ("key", "skip", "landed"),
    [("/segments/", 4, True), (slot("log", 1), 0, False), (slot("log", 1), 0, True)],
)
def test_a_first_copy_that_is_killed_is_resumed(site, lab, key, skip, landed):
    app = site.app()
    app.fill(40)
    with lab.pause("PUT", key, skip=skip, landed=landed) as pause, site.start("app.db", site.url):
        wait_until(pause.is_reached, "the request arrives")
        wait_until(lambda: len(lab.keys("/segments/")) >= 5, "most of it is uploaded")
    lab.settle()
    app.sql("UPDATE blobs SET data = x'00' WHERE id = 1")
    lab.take_counts()
    site.once()
    assert lab.take_counts()["bytes_up"] < 18 * MB
    assert site.is_replicated()
    assert len(lab.keys("/names/")) == 1


def test_a_first_copy_that_fails_is_not_taken_for_a_push(site, lab):
    site.app().fill(10)
    lab.fault = lambda verb, key: "403" if verb == "PUT" and "/segments/" in key else None
    with site.start("-log-level", "debug", "app.db", site.url) as daemon:
        wait_until(lambda: daemon.log().count("level=ERROR") >= 2, "it fails twice")
        assert "pushed version" not in daemon.log()
        assert site.machine.cli("health", "--max-lag=1ms", "app.db").returncode == 1
        lab.heal()
        daemon.wait_for("pushed version 1")
    assert site.is_replicated()


def test_a_first_copy_at_the_end_outlasts_a_short_outage(site, lab):
    site.app().fill(10)
    lab.fault = lambda verb, key: "503" if verb == "PUT" else None
    with site.start("app.db", site.url) as daemon:
        daemon.wait_for("level=ERROR")
        daemon.process.terminate()
        wait_until(lambda: daemon.log().count("level=ERROR") >= 3, "it goes on trying")
        lab.heal()
        assert daemon.process.wait(40) == 0
    assert site.is_replicated()


def test_a_first_copy_holds_up_the_end_only_for_shutdown_sync_timeout(site, lab):
    site.app().fill(10)
    entry = f"dbs: [{{path: app.db, replica: {{url: '{site.url}'}}}}]"
    site.configure(f"shutdown-sync-timeout: 1s\n{entry}")
    with lab.pause("PUT", "/segments/") as pause, site.start() as daemon:
        wait_until(pause.is_reached, "the request arrives")
        assert daemon.stop() == 1
        assert "the next run resumes it" in daemon.log()


def test_a_copy_that_does_not_fit_leaves_the_disk_to_the_application(site):
    site.app().exit()
    site.once()
    with closing(SmallDisk(site.dir / "disk", 70)) as disk:
        app = site.app("disk/app.db")
        app.fill(30)
        app.sql("PRAGMA wal_checkpoint(TRUNCATE)")
        app.fill(10, seed=1)
        app.sql("PRAGMA wal_checkpoint(TRUNCATE)")
        result = site.run("replicate", "-once", "-take-over", "disk/app.db", site.url)
        # Where a disk cannot be mounted, there is room.
        assert result.returncode == disk.is_small
        assert ("no room" in result.stderr) == disk.is_small
        assert shutil.disk_usage(disk.dir).free > 20 * MB
        site.ok("replicate", "-once", "disk/app.db", f"{site.url}-new")
        assert sha3sum(site.restore(url=f"{site.url}-new")) == sha3sum(disk.dir / "app.db")


def count(pid, what):
    return len(os.listdir(f"/proc/{pid}/{what}"))


@pytest.mark.parametrize("tenants", [60, pytest.param(1000, marks=pytest.mark.soak)])
def test_idle_databases_take_no_threads_and_miss_no_write(site, lab, tenants):
    folder = site.dir / "tenants"
    folder.mkdir()
    query(folder / "0.db", "CREATE TABLE t(x)")
    for number in range(1, tenants):
        shutil.copy(folder / "0.db", folder / f"{number}.db")
    held_open, slow = site.app("tenants/1.db"), site.app("tenants/2.db")
    slow.sql("BEGIN; INSERT INTO t VALUES ('slow')")

    def rows(number):
        output = Path(tempfile.mkdtemp(dir=site.machine.home)) / "restored.db"
        site.ok("restore", "-o", output, f"tenants/{number}.db")
        return [value for (value,) in query(output, "SELECT x FROM t")]

    with tempfile.TemporaryDirectory() as short:
        site.configure(
            f"socket: {{enabled: true, path: {short}/s}}\n"
            f"dbs: [{{dir: tenants, pattern: '*.db', watch: true, replica: {{url: '{site.url}'}}}}]"
        )
        with site.start() as daemon:
            pid = daemon.process.pid
            wait_until(lambda: len(lab.keys("/log/")) == tenants, "each is pushed", 170)
            wait_until(lambda: count(pid, "task") <= 8, "their threads have ended", 60)
            assert count(pid, "fd") <= 2 * tenants + 80
            lab.take_counts()
            time.sleep(2)
            assert lab.take_counts()["requests"] == 0

            held_open.sql("INSERT INTO t VALUES ('open')")
            slow.sql("COMMIT")
            query(folder / "3.db", "INSERT INTO t VALUES ('closed')")
            expected = [["open"], ["slow"], ["closed"]]
            wait_until(lambda: [rows(number) for number in (1, 2, 3)] == expected, "each wakes")

            query(folder / "4.db", "INSERT INTO t VALUES ('asked')")
            site.ok("sync", "-wait", "-socket", f"{short}/s", "tenants/4.db")
            assert rows(4) == ["asked"]
            assert site.machine.cli("health", "tenants/5.db").returncode == 0
            with closing(sqlite3.connect(folder / "6.db", isolation_level=None)) as last:
                last.execute("INSERT INTO t VALUES ('last')")
                query(folder / "new.db", "CREATE TABLE t AS SELECT 'new' AS x")
                assert daemon.stop() == 0
            assert "level=ERROR" not in daemon.log()
    assert (rows(6), rows("new")) == (["last"], ["new"])


def test_many_databases_that_are_missing_do_not_hold_up_the_end(site):
    entries = [f"{{path: {number}.db, replica: {{path: r/{number}}}}}" for number in range(40)]
    site.configure(f"dbs: [{', '.join(entries)}]")
    site.ok("replicate", "-exec", "sh -c 'for n in $(seq 0 39); do echo > $n.tmp; done'")
    for number in range(40):
        query(site.dir / f"{number}.db", "CREATE TABLE t(x)")
    with site.start() as daemon:
        wait_until(lambda: daemon.log().count("replicating to") == 40, "each has started")
        wait_until(lambda: count(daemon.process.pid, "task") <= 8, "each rests", 60)
        for path in site.dir.glob("*.db"):
            path.unlink()
        assert daemon.stop() == 0
