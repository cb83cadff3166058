"""`restore -f`, and `restore -integrity-check`."""

import json
import sqlite3
from contextlib import closing, contextmanager

import pytest

from harness import wait_until
from harness.replicator import LITESTREAM, query, sha3sum


@contextmanager
def following(site, *flags):
    arguments = ["-f", "-follow-interval", "20ms", *flags, "-o", "copy.db", site.url]
    with site.start(*arguments, verb="restore") as daemon:
        daemon.wait_for("following from version")
        yield daemon


def wait_for_version(site, version):
    txid = site.dir / "copy.db-txid"
    wait_until(lambda: int(txid.read_text(), 16) == version, f"it has version {version}")


@pytest.mark.parametrize("auto_vacuum", ["none", "full"])
def test_an_open_reader_sees_each_change_whole(site, other_site, auto_vacuum):
    query(site.path, f"PRAGMA auto_vacuum={auto_vacuum}")
    app, copy = site.app(), other_site.dir / "copy.db"
    site.once()
    steps = [
        "INSERT INTO t SELECT randomblob(3000) FROM (VALUES (1), (2), (3)) a, (VALUES (1), (2)) b",
        "INSERT INTO t SELECT a.x FROM t a, t b, t c",
        "CREATE INDEX i ON t(x); CREATE TABLE later AS SELECT 1 AS y",
        "DELETE FROM t WHERE rowid > 2",
        "VACUUM",
        "DROP TABLE later",
    ]
    with (
        following(other_site) as daemon,
        closing(sqlite3.connect(f"file:{copy}?mode=ro", uri=True, isolation_level=None)) as reader,
    ):
        for version, step in enumerate(steps, 2):
            reader.execute("BEGIN")
            before = list(reader.iterdump())
            app.sql(step)
            site.once()
            wait_for_version(other_site, version)
            assert list(reader.iterdump()) == before
            reader.execute("COMMIT")
            assert reader.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            assert list(reader.iterdump()) != before or step == "VACUUM"
            assert sha3sum(copy) == sha3sum(site.path)
            assert query(copy, "PRAGMA page_count") == query(site.path, "PRAGMA page_count")
        assert daemon.stop() == 0


def test_a_reader_sees_the_schema_of_a_file_that_took_over(site, other_site):
    site.app().exit()
    site.once()
    with following(other_site), closing(sqlite3.connect(other_site.dir / "copy.db")) as reader:
        assert reader.execute("SELECT * FROM t").fetchall() == []
        site.path.unlink()
        query(site.path, "CREATE TABLE t AS SELECT 1 AS a, 2 AS b")
        site.once("-take-over")
        wait_for_version(other_site, 2)
        assert reader.execute("SELECT * FROM t").fetchall() == [(1, 2)]


def test_it_outlasts_an_outage_resumes_after_a_kill_and_can_be_promoted(site, other_site, lab):
    app = site.app()
    site.once()
    with following(other_site) as daemon:
        lab.fault = lambda verb, key: "403"
        daemon.wait_for("level=ERROR")
        lab.heal()
        app.sql("INSERT INTO t VALUES (1)")
        site.once()
        wait_for_version(other_site, 2)
    app.sql("INSERT INTO t VALUES (2)")
    site.once()
    with following(other_site) as daemon:
        assert "restored" not in daemon.log()
        wait_for_version(other_site, 3)
        assert daemon.stop() == 0

    query(other_site.dir / "copy.db", "INSERT INTO t VALUES (3)")
    other_site.ok("replicate", "-once", "copy.db", site.url)
    assert query(site.restore(), "SELECT x FROM t") == [(1,), (2,), (3,)]


def test_a_copy_that_has_been_written_is_not_overwritten(site, other_site):
    app, copy = site.app(), other_site.dir / "copy.db"
    site.once()
    with following(other_site) as daemon:
        query(copy, "INSERT INTO t VALUES ('only here')")
        app.sql("INSERT INTO t VALUES (1)")
        site.once()
        assert daemon.process.wait(30) == 1
        assert "another program has written" in daemon.log()
    assert "give -force" in other_site.run("restore", "-f", "-o", copy, site.url).stderr
    assert query(copy, "SELECT x FROM t") == [("only here",)]
    with following(other_site, "-force"):
        assert query(copy, "SELECT x FROM t") == [(1,)]


def test_a_checkpoint_is_no_write_and_a_new_user_version_is(site, other_site):
    app, copy = site.app(), other_site.dir / "copy.db"
    site.once()
    with following(other_site) as daemon:
        for version in (2, 3):
            app.sql("INSERT INTO t VALUES (1)")
            site.once()
            wait_for_version(other_site, version)
            query(copy, "PRAGMA wal_checkpoint(TRUNCATE)")
        assert daemon.stop() == 0
    query(copy, "PRAGMA user_version=7")
    assert "give -force" in other_site.run("restore", "-f", "-o", copy, site.url).stderr


def test_a_file_that_is_moved_onto_the_copy_is_left_alone(site, other_site):
    app, copy = site.app(), other_site.dir / "copy.db"
    site.once()
    query(other_site.dir / "own.db", "CREATE TABLE own AS SELECT 1")
    with following(other_site) as daemon:
        app.sql("INSERT INTO t VALUES (1)")
        site.once()
        wait_for_version(other_site, 2)
        (other_site.dir / "own.db").rename(copy)
        assert daemon.process.wait(30) == 1
    assert query(copy, "SELECT * FROM own") == [(1,)]


def test_litestreams_own_backup_is_not_followed_in_silence(site):
    site.app()
    site.once(program=LITESTREAM)
    result = site.run("restore", "-f", "-o", "copy.db", site.url)
    assert (result.returncode, "switch the replicator over" in result.stderr) == (1, True)


OWN_TABLES = [
    "CREATE TABLE own(x TEXT COLLATE fold UNIQUE)",
    "CREATE TABLE own(x TEXT CHECK (twice(x) != ''))",
    "CREATE TABLE own(x TEXT); CREATE INDEX i ON own(twice(x))",
]


def make_database(path, own_table):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.create_collation("fold", lambda a, b: (a.lower() > b.lower()) - (a.lower() < b.lower()))
        db.create_function("twice", 1, lambda text: text * 2, deterministic=True)
        db.executescript(f"""
            CREATE TABLE "it's"(x NOT NULL); INSERT INTO "it's" VALUES (1);
            {own_table}; INSERT INTO own VALUES ('b'), ('A');
        """)


@pytest.mark.parametrize("own_table", OWN_TABLES)
def test_a_check_that_cannot_run_says_so(site, own_table):
    make_database(site.path, own_table)
    site.once()
    site.restore("-integrity-check", "quick")
    result = site.run("restore", "-json", "-integrity-check", "full", "-o", "copy.db", site.url)
    assert result.returncode == 0
    assert "could not run on the tables" in result.stderr
    assert '["own"]' in json.loads(result.stdout)["integrity_check_incomplete"]


def test_damage_beside_a_table_that_cannot_be_checked_is_still_found(site):
    make_database(site.path, OWN_TABLES[0])
    with site.path.open("r+b") as file:
        file.seek(4096)
        file.write(b"\xff" * 8)
    site.once()
    result = site.run("restore", "-integrity-check", "full", "-o", "copy.db", site.url)
    assert (result.returncode, "damaged" in result.stderr) == (1, True)
