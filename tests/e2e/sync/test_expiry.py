"""A bucket's lifecycle rule deletes old objects behind Graft's back."""

import pytest

from harness import SqlError, wait_until, with_remote


def kinds(db):
    return [problem["kind"] for problem in db.graft("health")["problems"]]


def write_old_and_new(db, lab):
    """Returns the keys of the objects that the last version did not make."""
    db.fill(10)
    db.push()
    db.publish("CREATE TABLE t(x)")
    db.graft("checkpoint")
    db.publish("INSERT INTO t VALUES (1)")
    old = lab.keys()
    db.publish("INSERT INTO t VALUES (2)")
    return old


def expire(lab, keys):
    for key in keys:
        del lab.blobs[key]


@with_remote("lab", "proxy")
@pytest.mark.parametrize("is_encrypted", [False, True], ids=["plain", "encrypted"])
def test_a_writer_uploads_again_what_has_expired_and_says_so(laptop, server, lab, is_encrypted):
    for machine in (laptop, server) if is_encrypted else ():
        machine.env["GRAFT_KEY"] = "ab" * 32
    db = laptop.connect()
    old = write_old_and_new(db, lab)
    db.exit()
    db = laptop.connect(sync="auto", interval="5ms")
    expire(lab, [key for key in old if "/segments/" in key])

    wait_until(lambda: "uploaded again" in db.process.output(), "it notices by itself")

    assert "lifecycle rule" in db.status()["last_error"]
    assert server.connect().digest() == db.digest()


def test_health_fails_until_the_volume_is_mended_and_the_lost_history_given_up(
    db, laptop, server, lab
):
    expire(lab, write_old_and_new(db, lab))

    assert set(kinds(db)) == {"damaged"}
    assert laptop.cli("doctor", "app.db").returncode == 1
    db.push()

    assert server.connect().digest() == db.digest()
    assert kinds(db) == ["history_damaged"]
    db.graft("gc", "retain=0")
    assert kinds(db) == []
    assert db.graft("verify")["ok"]


def test_a_writer_that_lacks_the_pages_reports_it(db, server, lab):
    db.fill(10)
    db.push()
    lazy = server.connect()
    lazy.publish("CREATE TABLE t(x)")
    expire(lab, lab.keys("/segments/"))

    assert kinds(lazy) == ["damaged"]
    lazy.push()

    assert "are not on this machine" in lazy.status()["last_error"]
    assert "cannot be restored" in lazy.process.output()
    assert kinds(lazy) == ["damaged"]


def test_the_check_reads_no_pages(db, lab):
    db.fill(20)
    db.push()
    lab.take_counts()

    assert kinds(db) == []

    counts = lab.take_counts()
    assert counts["requests"] <= 20 + len(lab.keys("/segments/"))
    assert (counts["PUT"], counts["bytes_down"] < 20_000) == (0, True)


@with_remote("lab")
def test_a_volume_that_has_lost_only_its_name_is_still_found(db, server, lab):
    write_old_and_new(db, lab)
    expire(lab, lab.keys("/names/"))

    assert server.graft("sql", "app.db", "SELECT count(*) n FROM t") == [{"n": 2}]


def test_a_volume_that_has_lost_its_oldest_objects_is_not_taken_for_absent(db, server, lab):
    expire(lab, write_old_and_new(db, lab))

    with pytest.raises(SqlError):
        server.connect()
    for command in (["export", "app.db", "copy.db"], ["health"]):
        result = server.cli(*command)
        assert result.returncode == 1
        assert "lifecycle rule" in result.stdout + result.stderr
    assert not list(server.dir.iterdir())


def test_a_volume_that_has_lost_its_log_is_not_taken_for_empty(db, server, lab):
    write_old_and_new(db, lab)
    expire(lab, lab.keys("/log/"))

    with pytest.raises(SqlError):
        server.connect()


@with_remote("directory", "lab", "seaweed", "azurite", "gcs")
def test_removed_volumes_and_other_names_do_not_stand_in_the_way_of_a_new_one(pushed, server):
    pushed.publish("INSERT INTO t VALUES (2)")
    pushed.graft("fork", "fork.db")
    server.remove("app.db")

    assert server.connect().sql("SELECT * FROM sqlite_schema") == []


def test_a_name_that_was_put_back_does_not_hide_the_loss_of_every_commit(
    pushed, laptop, server, lab
):
    expire(lab, lab.keys("/names/") + lab.keys("/control"))
    kinds(pushed)
    pushed.push()
    assert lab.keys("/names/")

    expire(lab, lab.keys("/log/"))

    assert server.cli("health").returncode == 1
    with pytest.raises(SqlError):
        server.connect()


def test_an_idle_writer_reports_the_loss_of_its_history(pushed, laptop, lab):
    pushed.exit()
    db = laptop.connect(sync="auto", interval="5ms")
    expire(lab, lab.keys("/log/"))

    wait_until(lambda: "history is missing" in db.process.output(), "it says so")


def test_a_volume_whose_name_has_passed_to_an_empty_one_stays_a_problem(pushed, server, lab):
    hidden = {key: lab.blobs.pop(key) for key in lab.keys("")}
    server.connect().publish("CREATE TABLE other(x)")
    lab.blobs = hidden | lab.blobs

    assert "lifecycle rule" in server.cli("health").stdout


def test_a_move_that_was_interrupted_is_not_taken_for_a_volume(pushed, laptop, server, lab):
    there = lab.remote("there").url
    lab.fault = lambda verb, key: "403" if verb == "PUT" and key.startswith("there/names") else None
    assert laptop.cli("remote", "app.db", there).returncode == 1
    lab.heal()
    server.options["remote"] = there

    assert "there is no volume" in server.cli("export", "app.db", "copy.db").stderr
