"""Who made each version, and why."""

import socket

import pytest

from harness import SqlError, with_remote

NEWEST = "SELECT author, message FROM graft_log LIMIT 1"


def test_the_author_is_the_host_unless_the_writer_gave_one(pushed, laptop):
    assert pushed.sql(NEWEST) == [(socket.gethostname(), None)]

    for author in ("ann", "bob", "ann"):
        writer = laptop.connect(author=author)
        writer.sql("INSERT INTO t VALUES (2)")
        writer.kill()
    laptop.env["GRAFT_AUTHOR"] = "only pushes"
    laptop.graft("push", "app.db")

    assert pushed.sql(NEWEST) == [("ann, bob", None)]
    laptop.graft("restore", "app.db", "1")
    assert pushed.sql(NEWEST) == [("only pushes", None)]


@with_remote("directory", "proxy-writer")
@pytest.mark.parametrize("sync", ["manual", "commit"])
def test_a_note_goes_with_the_open_transaction_or_else_the_next(pushed, laptop, server, sync):
    db = laptop.connect(sync=sync)
    for script in (
        "SELECT graft_note('before'); SELECT * FROM t; INSERT INTO t VALUES (2)",
        "BEGIN; INSERT INTO t VALUES (3); PRAGMA graft_note = 'within é'; COMMIT",
        "BEGIN; INSERT INTO t VALUES (0); SELECT graft_note('undone'); ROLLBACK; DELETE FROM t",
    ):
        db.publish(script)

    messages = server.connect().column("SELECT message FROM graft_log")
    assert messages == [None, "within é", "before", None]


def test_a_note_belongs_to_its_connection(pushed, laptop):
    laptop.connect(process=pushed.process).graft("note", "not mine")
    pushed.publish("INSERT INTO t VALUES (2)")
    assert pushed.sql(NEWEST)[0][1] is None


def test_notes_outlast_a_crash_and_a_compaction_and_are_folded_in_order(pushed, laptop):
    pushed.sql("SELECT graft_note('first'); INSERT INTO t VALUES (2)")
    pushed.fill(2)
    for _ in range(25):
        pushed.sql("UPDATE blobs SET data = randomblob(1000)")
    pushed.sql("SELECT graft_note('second'); INSERT INTO t VALUES (3)")
    pushed.kill()

    laptop.graft("push", "app.db")

    assert laptop.graft("log", "app.db")[0]["message"] == "first\nsecond"
    assert "first, second" in laptop.cli("log", "app.db").stdout


def test_notes_are_bounded(pushed):
    with pytest.raises(SqlError, match="at most 4096 bytes"):
        pushed.graft("note", "x" * 4097)
    for number in range(40):
        pushed.graft("note", f"{number} " + "x" * 1000)
        pushed.sql("INSERT INTO t VALUES (2)")
    pushed.push()

    lines = pushed.sql(NEWEST)[0][1].splitlines()
    assert (len(lines), lines[-1]) == (17, "(more notes were left out)")


def test_the_command_line_notes_a_script(pushed, laptop):
    assert laptop.cli("note", "app.db", "by hand", "INSERT INTO t VALUES (2)").returncode == 0
    assert pushed.sql(NEWEST)[0][1] == "by hand"


def test_a_rescue_fork_keeps_the_notes(pushed, server):
    server.connect().publish("INSERT INTO t VALUES ('theirs')")
    pushed.sql("SELECT graft_note('ours'); INSERT INTO t VALUES ('ours')")
    fork = pushed.graft("reset")["saved_as"]

    assert server.connect("fork.db", name=fork).sql(NEWEST)[0][1] == "ours"
    pushed.publish("INSERT INTO t VALUES (2)")
    assert pushed.sql(NEWEST)[0][1] is None


def test_both_are_encrypted_where_the_volume_is(laptop, server, lab):
    laptop.env["GRAFT_KEY"] = "ab" * 32
    db = laptop.connect(author="secret-author")
    db.publish("SELECT graft_note('secret-message'); CREATE TABLE t(x)")

    assert db.sql(NEWEST) == [("secret-author", "secret-message")]
    assert not lab.holds(b"secret-")
    assert server.graft("health")["volumes"][0]["writer"] != "secret-author"
