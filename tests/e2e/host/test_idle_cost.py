"""Databases that are open and unused cost next to nothing: requests, threads, descriptors."""

import os
import re
import resource
import time
from pathlib import Path

import pytest

from harness import wait_until


@pytest.mark.parametrize("seconds", [4, pytest.param(125, marks=pytest.mark.soak)])
def test_idle_databases_settle_to_two_gets_a_minute(laptop, lab, seconds):
    db, _neighbour = (laptop.connect(sync="auto", interval="50ms") for _ in range(2))
    db.sql("CREATE TABLE t(x)")
    wait_until(lambda: lab.keys("/log/"), "the commit is pushed")
    # A writer goes on checking whose turn it is for five seconds.
    time.sleep(7)
    lab.take_counts()

    time.sleep(seconds)
    counts = lab.take_counts()
    assert counts["requests"] == counts["GET"] <= 2 * (seconds // 60 + 1)


def test_500_databases_share_a_few_threads_and_take_two_descriptors_each(laptop, lab):
    process = laptop.spawn()
    limit = 2 * 500 + 100
    resource.prlimit(process.pid, resource.RLIMIT_NOFILE, (limit, limit))
    databases = [laptop.connect(f"{n}.db", process=process, sync="auto") for n in range(500)]
    for db in databases:
        db.sql("CREATE TABLE t(x)")
    threads = []

    def all_pushed():
        threads.append(len(os.listdir(f"/proc/{process.pid}/task")))
        return len(lab.keys("/log/")) == 500

    wait_until(all_pushed, "every database is pushed", timeout_s=120)
    assert max(threads) <= 16
    assert [db.status()["last_error"] for db in databases] == [None] * 500

    for db in databases:
        db.close()
    descriptors = f"/proc/{process.pid}/fd"
    wait_until(lambda: len(os.listdir(descriptors)) < 100, "the descriptors are given back")


def context_switches(pid):
    statuses = (path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/status"))
    return sum(int(re.search(r"^voluntary_ctxt\w+:\s+(\d+)", s, re.M)[1]) for s in statuses)


def test_idle_connections_wake_the_process_no_more_often_than_one_does(laptop, server):
    process = laptop.spawn()
    first, *_, last = [laptop.connect(process=process, sync="auto") for _ in range(500)]
    before = context_switches(process.pid)
    time.sleep(2)
    assert context_switches(process.pid) - before < 200

    first.close()
    last.sql("CREATE TABLE t(x)")
    wait_until(lambda: server.cli("status", "app.db").returncode == 0, "the others go on pushing")
