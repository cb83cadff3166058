"""Machines take turns to write, so every write that is acknowledged reaches the volume."""

import itertools
import sqlite3
import time

import pytest

from harness import SqlError, wait_until, with_remote, within

PATIENT = "PRAGMA busy_timeout = 60000"


def keep_writing(db, label, seconds, at_least):
    """Returns the rows that were acknowledged. Any error ends it."""
    rows, deadline = [], time.monotonic() + seconds
    while time.monotonic() < deadline or len(rows) < at_least:
        db.execute("INSERT INTO t VALUES (?)", [f"{label} {len(rows)}"])
        rows.append(f"{label} {len(rows)}")
        time.sleep(0.02)
    return rows


def connect(machine, **options):
    db = machine.connect(**options)
    db.sql(PATIENT)
    return db


def write_together(connections, seconds):
    for number, db in enumerate(connections):
        db.start_call(keep_writing, number, seconds, 10)
    acknowledged = [row for db in connections for row in db.finish()]
    for db in connections:
        db.push()
        assert db.status()["rescue_fork"] is None
    return acknowledged


def changes_of_writer(rows):
    writers = [row.split()[0] for row in rows]
    return sum(before != after for before, after in itertools.pairwise(writers))


@with_remote("directory", "lab", "seaweed", "proxy-writer")
@pytest.mark.parametrize("count", [2, 3])
def test_machines_that_all_keep_writing_all_make_progress(
    pushed, new_machine, rows_in_volume, count
):
    machines = [connect(new_machine()) for _ in range(count)]
    acknowledged = write_together(machines, 4 + 3 * count)

    _, *rows = rows_in_volume()
    assert sorted(rows) == sorted(acknowledged)
    assert changes_of_writer(rows) >= count


@pytest.mark.parametrize(
    "modes", [("commit", "commit"), ("auto", "commit")], ids=["both-commit", "mixed"]
)
def test_no_write_fails_under_sync_commit(laptop, new_machine, lab, rows_in_volume, modes):
    laptop.cli_sql("app.db", "CREATE TABLE t(x)")
    lab.delay = 0.02

    acknowledged = write_together([connect(new_machine(), sync=mode) for mode in modes], 5)

    assert sorted(rows_in_volume()) == sorted(acknowledged)


def test_a_long_interval_does_not_delay_the_answer_to_a_request(
    laptop, new_machine, rows_in_volume
):
    laptop.cli_sql("app.db", "CREATE TABLE t(x)")
    machines = [connect(new_machine(), interval="10s") for _ in range(2)]

    assert sorted(write_together(machines, 6)) == sorted(rows_in_volume())


@with_remote("directory", "lab")
def test_an_idle_machine_catches_up_before_it_writes(pushed, server, rows_in_volume):
    idle = connect(server, interval="1h")
    assert idle.column("SELECT x FROM t") == [1]
    pushed.sql("INSERT INTO t VALUES ('old')")
    pushed.exit()

    idle.publish("INSERT INTO t SELECT 'after ' || count(*) FROM t")

    assert rows_in_volume() == [1, "old", "after 2"]


def test_with_no_busy_handler_only_new_commits_fail_a_write_and_only_once(
    pushed, server, rows_in_volume
):
    other = server.connect(interval="1h")
    # It is up to date, so it waits for the idle holder inside the statement.
    other.publish("INSERT INTO t VALUES (2)")
    pushed.sql(PATIENT)
    pushed.publish("INSERT INTO t VALUES (3)")

    try:
        other.sql("INSERT INTO t VALUES (4)")
    except SqlError as error:
        code = error.code
        other.sql("INSERT INTO t VALUES (4)")
    else:
        code = sqlite3.SQLITE_OK
    other.push()

    assert code in (sqlite3.SQLITE_OK, sqlite3.SQLITE_BUSY)
    assert rows_in_volume() == [1, 2, 3, 4]


def test_a_transaction_that_has_read_fails_as_it_would_in_wal_mode(pushed, server):
    other = connect(server)
    other.sql("BEGIN; SELECT * FROM t")
    pushed.sql("INSERT INTO t VALUES (2)")

    with pytest.raises(SqlError) as failure:
        other.sql("INSERT INTO t VALUES (3)")

    assert failure.value.extended_code == sqlite3.SQLITE_BUSY_SNAPSHOT
    other.sql("ROLLBACK; INSERT INTO t VALUES (3)")
    assert other.column("SELECT x FROM t") == [1, 2, 3]


@pytest.mark.parametrize("seconds", [7, pytest.param(20, marks=pytest.mark.soak)])
@pytest.mark.parametrize("work", ["transaction", "upload"])
def test_a_holder_that_is_busy_is_waited_for(pushed, server, lab, rows_in_volume, work, seconds):
    other = connect(server)
    with lab.pause("PUT", "/segments/") as upload:
        pushed.sql("BEGIN; INSERT INTO t VALUES ('slow')")
        if work == "upload":
            pushed.fill(2)
            pushed.sql("COMMIT")
            wait_until(upload.is_reached, "it uploads")
        other.start("INSERT INTO t VALUES ('waited')")
        time.sleep(seconds)
        assert not other.process.has_replied()
    if work == "transaction":
        pushed.sql("COMMIT")
    other.finish()
    other.push()

    assert rows_in_volume() == [1, "slow", "waited"]


@pytest.mark.parametrize("handler", ["PRAGMA busy_timeout = 0", PATIENT])
def test_a_write_that_runs_out_of_time_names_the_holder(pushed, server, handler):
    other = server.connect(timeout="2s")
    other.sql(handler.replace("60000", "3000"))
    pushed.sql("BEGIN; INSERT INTO t VALUES (2)")

    with within(20), pytest.raises(SqlError) as failure:
        other.sql("INSERT INTO t VALUES (3)")

    assert failure.value.code == sqlite3.SQLITE_BUSY
    status = other.status()
    assert status["writer"] == pushed.status()["writer"]
    assert f"{status['writer']} has the turn" in status["last_error"]
    pushed.sql("COMMIT")
    other.sql(PATIENT)
    wait_until(lambda: other.column("SELECT x FROM t") == [1, 2], "the holder has pushed")
    other.publish("INSERT INTO t VALUES (3)")
    assert other.status()["last_error"] is None


@pytest.mark.parametrize("timeout", ["30s", "1s"])
def test_the_turn_is_taken_from_a_dead_holder(pushed, server, rows_in_volume, timeout):
    pushed.kill()

    with within(20):
        server.connect(timeout=timeout).publish("INSERT INTO t VALUES (2)")

    assert rows_in_volume() == [1, 2]


def test_a_holder_that_was_frozen_asks_before_it_writes_again(pushed, server, rows_in_volume):
    pushed.sql(PATIENT)
    with pushed.process.frozen():
        server.connect().publish("INSERT INTO t VALUES (2)")

    pushed.publish("INSERT INTO t VALUES (3)")

    assert rows_in_volume() == [1, 2, 3]


def test_commits_left_by_a_dead_process_are_pushed_before_the_turn_passes(
    pushed, laptop, server, rows_in_volume
):
    pushed.exit()
    dead = laptop.connect(interval="1h")
    dead.sql("INSERT INTO t VALUES (2)")
    dead.kill()
    restarted = laptop.connect(interval="1h")

    connect(server).publish("INSERT INTO t VALUES (3)")

    assert rows_in_volume() == [1, 2, 3]
    assert restarted.status()["rescue_fork"] is None


def test_a_restore_from_another_machine_reaches_production(pushed, server, rows_in_volume):
    pushed.sql(PATIENT)
    pushed.graft("tag", "good")
    pushed.sql("INSERT INTO t VALUES ('mistake')")
    pushed.start_call(keep_writing, "live", 6, 10)

    server.graft("restore", "app.db", "good")

    last = pushed.finish()[-1]
    pushed.push()
    rows = rows_in_volume()
    assert ("mistake" in rows, rows[0], rows[-1]) == (False, 1, last)
    assert pushed.column("SELECT x FROM t") == rows


def test_graft_sql_takes_the_turn(pushed, server, rows_in_volume):
    pushed.sql(PATIENT)
    pushed.start_call(keep_writing, "live", 5, 10)

    server.cli_sql("app.db", "INSERT INTO t VALUES ('by hand')")

    acknowledged = pushed.finish()
    pushed.push()
    assert sorted(map(str, rows_in_volume())) == sorted(["1", "by hand", *acknowledged])


def test_a_write_over_http_takes_the_turn(pushed, laptop, proxy, lab, rows_in_volume):
    pushed.graft("export", "one.sqlite")
    pushed.exit()
    holder = laptop.connect(interval="1h")
    holder.sql("INSERT INTO t VALUES ('unpushed')")

    reply = proxy.ask("PATCH", "volumes/app.db/db?base=1", (laptop.dir / "one.sqlite").read_bytes())

    assert reply.refusal() == (409, "conflict")
    assert rows_in_volume() == [1, "unpushed"]
    assert holder.status()["rescue_fork"] is None


@pytest.mark.parametrize("option", [{"handover": "off"}, {"sync": "manual"}])
def test_a_machine_can_ignore_turns(pushed, server, lab, option):
    pushed.sql("BEGIN; INSERT INTO t VALUES (2)")
    other = server.connect(**option)
    turns = lab.keys("/turns/")

    assert other.publish("INSERT INTO t VALUES (3)") == 2
    assert lab.keys("/turns/") == turns


def test_writes_go_on_during_an_outage_and_are_pushed_after_it(pushed, lab, rows_in_volume):
    with lab.stall():
        time.sleep(4)
        with within(15):
            acknowledged = pushed.call(keep_writing, "offline", 0, 100)

    wait_until(lambda: pushed.status()["state"] == "synced", "it has pushed", timeout_s=90)
    assert rows_in_volume() == [1, *acknowledged]


@pytest.mark.parametrize("has_asked", [False, True], ids=["before-asking", "while-waiting"])
def test_a_store_that_hangs_for_a_while_makes_no_one_diverge(
    pushed, server, lab, rows_in_volume, has_asked
):
    other = connect(server)
    pushed.sql("BEGIN; INSERT INTO t VALUES (2)")
    if has_asked:
        other.start("INSERT INTO t VALUES (3)")
        wait_until(lambda: len(lab.keys("/turns/")) >= 3, "the holder has answered")
    with lab.stall():
        if not has_asked:
            other.start("INSERT INTO t VALUES (3)")
        pushed.sql("COMMIT")
        time.sleep(6)
    other.finish()
    other.push()

    assert rows_in_volume() == [1, 2, 3]


def test_an_outage_that_is_over_is_forgotten(pushed, server, lab, rows_in_volume):
    lab.fault = lambda verb, key: "503" if "/turns/" in key else None
    time.sleep(10)
    lab.heal()
    pushed.sql(PATIENT)
    with pushed.process.frozen():
        server.cli_sql("app.db", "INSERT INTO t VALUES (2)")
        lab.delay = 0.4

    pushed.publish("INSERT INTO t VALUES (3)")

    assert rows_in_volume() == [1, 2, 3]


def test_a_machine_that_has_missed_many_turns_needs_few_requests(laptop, server, new_machine, lab):
    laptop.cli_sql("app.db", "CREATE TABLE t(x)")
    idle = connect(new_machine(), interval="1h")
    for value in range(40):
        (server, laptop)[value % 2].cli_sql("app.db", f"INSERT INTO t VALUES ({value})")
    lab.delay = 0.25
    lab.requests.clear()

    idle.sql("INSERT INTO t VALUES ('idle')")

    assert sum("/turns/" in each.key for each in lab.requests) <= 8
    assert idle.push() == 42


def test_a_stopped_process_does_not_stop_its_machine_from_taking_turns(
    pushed, laptop, server, lab, rows_in_volume
):
    with lab.pause("GET", "/turns/") as check:
        wait_until(check.is_reached, "it checks for requests")
        with pushed.process.frozen():
            acknowledged = write_together([connect(laptop), connect(server)], 8)

    _, *rows = rows_in_volume()
    assert sorted(rows) == sorted(acknowledged)


def test_a_connection_for_each_request_checks_before_it_writes(laptop, server, rows_in_volume):
    process = laptop.spawn()
    for script in ("CREATE TABLE t(x)", "INSERT INTO t VALUES (1)"):
        db = connect(laptop, process=process)
        db.sql(script)
        db.close()
    hasty = server.connect(timeout="1s", interval="1h")
    hasty.sql("INSERT INTO t VALUES (2)")

    connect(laptop, process=process).publish("INSERT INTO t VALUES (3)")

    assert rows_in_volume() == [1, 2, 3]


def test_a_damaged_turn_stops_no_one(pushed, server, lab, rows_in_volume):
    server.cli_sql("app.db", "INSERT INTO t VALUES (2)")
    for key in lab.keys("/turns/"):
        lab.flip_bit(key, 20)

    pushed.sql(PATIENT)
    pushed.publish("INSERT INTO t VALUES (3)")

    assert rows_in_volume() == [1, 2, 3]


def test_old_turns_are_collected(laptop, server, lab, rows_in_volume):
    laptop.cli_sql("app.db", "CREATE TABLE t(x)")
    for value in range(6):
        (server, laptop)[value % 2].cli_sql("app.db", f"INSERT INTO t VALUES ({value})")
    assert len(lab.keys("/turns/")) == 6

    laptop.graft("gc", "app.db", "--retain", "0")

    assert len(lab.keys("/turns/")) == 1
    server.cli_sql("app.db", "INSERT INTO t VALUES (6)")
    assert rows_in_volume() == list(range(7))
    laptop.remove("app.db")
    assert not lab.keys("/turns/")
