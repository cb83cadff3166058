"""`usage` and `protect`."""

import pytest

from harness import MB, CliError, SqlError, with_remote


@with_remote("lab", "proxy")
def test_usage_is_what_the_bucket_holds(db, server, lab):
    assert db.graft("usage")["objects"] == 0
    db.fill(4)
    db.push()
    db.graft("tag", "first")
    db.publish("UPDATE blobs SET data = randomblob(1000)")

    usage = db.graft("usage")

    assert (usage["stored_bytes"], usage["objects"]) == (lab.stored_bytes(), len(lab.keys()))
    assert 3.8 * MB < usage["live_bytes"] < 4.4 * MB < usage["stored_bytes"]
    assert server.graft("usage", "app.db") == usage
    assert server.graft("ls")[0]["stored_bytes"] == usage["stored_bytes"]
    assert " MB" in server.cli("ls").stdout
    assert "stored_bytes" not in server.graft("ls", "--no-sizes")[0]


def test_a_fork_stores_next_to_nothing(db, server):
    db.fill(2)
    db.graft("fork", "fork.db")

    usage = server.graft("usage", "fork.db")

    assert (usage["live_bytes"], usage["shared_bytes"]) == (0, db.graft("usage")["live_bytes"])
    assert usage["stored_bytes"] < 2000


@with_remote("directory", "lab", "proxy")
def test_a_protected_volume_refuses_rm_from_any_machine(db, laptop, server):
    with pytest.raises(SqlError, match="nothing to protect"):
        db.graft("protect")
    db.sql("CREATE TABLE t(x)")
    assert db.graft("protect") == db.graft("protect") == {"protected": True}
    db.graft("gc", "retain=0")
    db.graft("fork", "fork.db")
    db.exit()

    for machine in (laptop, server):
        with pytest.raises(CliError, match="graft unprotect"):
            machine.graft("rm", "--yes", "app.db")
    assert (laptop.dir / "app.db").exists()
    server.remove("fork.db")
    assert [volume["protected"] for volume in server.graft("ls")] == [True]

    assert server.graft("unprotect", "app.db") == {"protected": False}
    server.remove("app.db")
    assert server.graft("ls") == []


def test_protection_moves_with_the_volume(pushed, laptop, tmp_path):
    pushed.graft("protect")
    laptop.graft("remote", "app.db", tmp_path / "other")
    laptop.options["remote"] = tmp_path / "other"

    with pytest.raises(CliError, match="protected"):
        laptop.remove("app.db")


@with_remote("proxy-writer")
def test_a_token_that_may_only_write_cannot_change_protection(pushed):
    for command in ("protect", "unprotect"):
        with pytest.raises(SqlError, match="admin"):
            pushed.graft(command)
