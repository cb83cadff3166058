"""What taking turns costs a machine that has no rival, counted in requests."""

import time

import pytest

from harness import within


def turn_requests(lab, verb):
    return [each for each in lab.requests if each.verb == verb and "/turns/" in each.key]


def test_a_busy_machine_makes_no_more_puts(pushed, lab):
    for value in range(80):
        pushed.sql("INSERT INTO t VALUES (?)", value)
        time.sleep(0.05)
    pushed.push()

    assert turn_requests(lab, "GET")
    assert not turn_requests(lab, "PUT")


def test_a_commit_of_a_busy_machine_waits_for_no_request(pushed, lab):
    pushed.sql("INSERT INTO t VALUES (2)")
    with lab.pause("GET", "/turns/") as check:
        while not check.is_reached():
            pushed.sql("INSERT INTO t VALUES (3)")
        requests = len(turn_requests(lab, "GET"))
        pushed.sql("INSERT INTO t VALUES (4)")
        assert len(turn_requests(lab, "GET")) == requests


def test_the_first_write_after_a_quiet_spell_only_reads(pushed, laptop, lab):
    pushed.exit()
    db = laptop.connect(interval="1h")
    db.publish("INSERT INTO t VALUES (2)")
    time.sleep(7)
    lab.requests.clear()
    time.sleep(1)
    assert not lab.requests

    db.sql("INSERT INTO t VALUES (3)")

    assert {each.verb for each in lab.requests} <= {"GET", "HEAD"}
    assert len(lab.requests) <= 4


@pytest.mark.parametrize("elsewhere", [False, True], ids=["same-machine", "other-machine"])
def test_a_short_job_makes_at_most_one_more_put(laptop, server, lab, elsewhere):
    def puts(machine, **options):
        lab.take_counts()
        machine.shell_sql("INSERT INTO t VALUES (1);", **options)
        return lab.take_counts()["PUT"]

    laptop.shell_sql("CREATE TABLE t(x);")
    machines = [server, laptop] if elsewhere else [laptop, laptop]
    with_turns = [puts(machine) for machine in machines * 2]

    assert max(with_turns[1:]) <= puts(laptop, handover="off") + 1


def test_a_machine_that_only_reads_never_looks_at_the_turn(pushed, server, lab):
    pushed.exit()
    lab.requests.clear()

    reader = server.connect(interval="50ms")
    for _ in range(20):
        assert reader.column("SELECT x FROM t") == [1]
        time.sleep(0.05)
    reader.exit()

    assert not turn_requests(lab, "GET")


def test_a_silent_holder_under_sync_commit_is_not_waited_for(laptop, server, lab):
    holder = laptop.connect(sync="commit")
    holder.sql("CREATE TABLE t(x)")
    other = server.connect(sync="commit")
    time.sleep(1.5)
    holder.kill()
    lab.requests.clear()

    other.sql("INSERT INTO t VALUES (1)")

    # A machine that waits looks again several times a second.
    assert len(turn_requests(lab, "GET")) <= 3


def test_a_remote_that_is_known_to_be_down_is_hardly_waited_for(pushed, laptop, lab):
    pushed.exit()
    with lab.stall():
        db = laptop.connect(timeout="60s")
        for value in range(3):
            with within(10):
                db.sql("INSERT INTO t VALUES (?)", value)
        assert db.status()["unpushed"] == 3
