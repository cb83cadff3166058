"""`health` fails whenever data is at risk, says what to do, and passes again by itself."""

import json
import shutil
import time

import pytest
from prometheus_client.parser import text_string_to_metric_families

from harness import SqlError, wait_until, with_remote


def health(machine, *arguments):
    """The exit status, and the answer."""
    result = machine.cli("--json", "health", *arguments)
    assert result.stdout, result.stderr
    return result.returncode, json.loads(result.stdout)


def kinds(answer):
    assert answer["ok"] == (answer["problems"] == [])
    assert all(problem["message"] and problem["fix"] for problem in answer["problems"])
    return [problem["kind"] for problem in answer["problems"]]


@with_remote("directory", "lab", "seaweed", "azurite", "gcs", "proxy-writer")
def test_a_pushed_database_is_healthy_from_anywhere(pushed, laptop, server):
    answer = pushed.graft("health")

    assert (answer["ok"], answer["lag_seconds"], answer["version"]) == (True, 0, 1)
    assert answer["last_write"] == pushed.status()["time"]
    assert pushed.pragma("graft_health") == answer
    assert health(laptop, "app.db") == health(server, "app.db") == (0, answer)
    assert health(server)[1]["volumes"] == [answer]


def test_lag_is_the_age_of_the_oldest_unpushed_commit_in_any_process(pushed, laptop):
    pushed.sql("INSERT INTO t VALUES (2)")
    time.sleep(1.2)
    pushed.sql("INSERT INTO t VALUES (3)")
    pushed.kill()

    assert laptop.graft("status", "app.db")["lag_seconds"] >= 1.2
    assert health(laptop, "app.db")[0] == 0
    status, answer = health(laptop, "app.db", "--max-lag", "1s")
    assert (status, kinds(answer), answer["unpushed"]) == (1, ["lagging"], 2)
    assert kinds(laptop.connect().graft("health", "max-lag=1s")) == ["lagging"]

    laptop.graft("push", "app.db")
    assert laptop.graft("status", "app.db")["lag_seconds"] == 0


def test_lag_survives_compaction_and_restarts_after_a_push(pushed, lab):
    pushed.sql("INSERT INTO t VALUES (2)")
    time.sleep(2)
    pushed.fill(2)
    for _ in range(25):
        pushed.sql("UPDATE blobs SET data = randomblob(1000)")
    assert pushed.status()["lag_seconds"] >= 2

    started = time.time()
    pushed.push()
    pushed.sql("INSERT INTO t VALUES (3)")
    assert pushed.status()["lag_seconds"] <= time.time() - started


def failing(code, verbs=("GET", "PUT", "LIST", "DELETE"), containing=""):
    return lambda verb, key: code if verb in verbs and containing in key else None


def hanging(verbs):
    return lambda verb, key: verb in verbs and (time.sleep(4) or "drop")


FAULTS = {
    "throttled": failing("503"),
    "denied": failing("403"),
    "key-disabled": failing("400"),
    "hangs-up": failing("drop"),
    "hangs": hanging(("GET", "PUT", "LIST")),
    "writes-denied": failing("403", ["PUT"]),
    "writes-throttled": failing("503", ["PUT"]),
    "writes-conflict": failing("409", ["PUT"]),
    "writes-unsupported": failing("501", ["PUT"]),
    "writes-hang": hanging(("PUT",)),
    "segments-denied": failing("403", ["PUT"], "/segments/"),
    "replies-lost": failing("lose-reply", ["PUT"]),
    "downloads-cut": failing("cut", ["GET"]),
    "lists-denied": failing("403", ["LIST"]),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_each_store_failure_is_overcome_or_reported_and_then_heals(
    pushed, laptop, server, lab, fault
):
    pushed.exit()
    db = laptop.connect(sync="auto", interval="100ms", timeout="1s")
    lab.fault = FAULTS[fault]
    db.sql("BEGIN")
    db.fill(0.5)
    db.sql("COMMIT")

    # The stated time: once the lag allowed has passed, no answer is healthy with commits unpushed.
    time.sleep(1.1)
    answer = db.graft("health", "max-lag=1s")
    assert not answer["ok"] or answer["unpushed"] == 0
    assert not answer["ok"] or fault in ("replies-lost", "downloads-cut")
    assert "diverged" not in kinds(answer)

    lab.heal()
    wait_until(lambda: db.graft("health", "max-lag=0")["ok"], "it recovers", timeout_s=60)
    assert server.connect().digest() == db.digest()


def test_a_store_that_refuses_only_writes_is_reported_before_the_lag_is_long(pushed, laptop, lab):
    lab.fault = failing("400", ["PUT"])
    with pytest.raises(SqlError):
        pushed.publish("INSERT INTO t VALUES (2)")

    status, answer = health(laptop, "app.db")

    assert (status, kinds(answer)) == (1, ["failing"])
    assert "KMS.DisabledException" in answer["problems"][0]["message"]


@pytest.mark.parametrize(("code", "kind"), [("drop", "unreachable"), ("403", "refused")])
@pytest.mark.parametrize("place", [["app.db"], []], ids=["database", "remote"])
def test_a_remote_that_cannot_be_used_is_named_as_such(
    pushed, laptop, server, lab, code, kind, place
):
    lab.fault = failing(code)
    for machine in (laptop, server):
        status, answer = health(machine, *place, "--timeout", "300ms")
        assert (status, kinds(answer)) == (1, [kind])


def test_a_folder_that_is_moved_away_shows_at_once(pushed, laptop, remote, tmp_path):
    shutil.move(remote.url, tmp_path / "away")

    assert pushed.status()["state"] == "missing"
    assert "put it back" in pushed.status()["last_error"]
    status, answer = health(laptop, "app.db")
    assert (status, kinds(answer)) == (1, ["missing"])

    (tmp_path / "away").rename(remote.url)
    assert pushed.status()["state"] == "synced"
    assert pushed.graft("health")["ok"]


def test_a_bucket_that_was_emptied_is_missing_until_it_is_put_back(pushed, laptop, lab):
    kept, lab.blobs = lab.blobs, {}
    for place in (["app.db"], []):
        status, answer = health(laptop, *place)
        assert (status, kinds(answer)) == (1, ["missing"])

    lab.blobs = kept
    assert pushed.graft("health")["ok"]


def test_a_rescue_fork_is_a_problem_until_it_is_removed(pushed, laptop, server):
    server.connect().publish("INSERT INTO t VALUES ('theirs')")
    pushed.sql("INSERT INTO t VALUES ('ours')")
    assert health(laptop, "app.db")[0] == 3

    fork = pushed.graft("reset")["saved_as"]
    for place in (["app.db"], []):
        status, answer = health(server, *place)
        assert (status, kinds(answer)) == (1, ["rescue_fork"])
    assert [volume["rescue_forks"] for volume in answer["volumes"]] == [[fork], []]

    server.remove(fork)
    assert health(server)[0] == health(laptop, "app.db")[0] == 0


def test_a_remote_shows_each_volumes_last_write_and_writer(laptop, server):
    laptop.connect("a.db", author="ann").publish("CREATE TABLE t(x)")
    time.sleep(2)
    laptop.connect("b.db", author="bob").publish("CREATE TABLE t(x)")

    text = server.cli("health").stdout.splitlines()
    assert [(line.split()[0], line.split()[4]) for line in text[1:]] == [
        ("a.db", "ann"),
        ("b.db", "bob"),
    ]
    status, answer = health(server, "--max-lag", "2s")
    assert (status, answer["volumes"][0]["ok"]) == (1, False)


def test_prometheus_reads_the_metrics(laptop, lab):
    def scrape():
        result = laptop.cli("health", "app.db", "--prometheus", "--timeout", "300ms")
        families = text_string_to_metric_families(result.stdout)
        return result.returncode, {s.name: s for family in families for s in family.samples}

    name = 'a "b" \\ c'
    db = laptop.connect(name=name)
    db.publish("CREATE TABLE t(x)")
    status, samples = scrape()
    assert (status, samples["graft_healthy"].value, samples["graft_version"].value) == (0, 1, 1)
    assert samples["graft_lag_seconds"].labels == {"name": name}
    assert abs(samples["graft_last_write_timestamp_seconds"].value - time.time()) < 600

    db.sql("INSERT INTO t VALUES (1)")
    lab.fault = failing("403")
    status, samples = scrape()
    assert (status, samples["graft_healthy"].value) == (1, 0)
    assert samples["graft_problems"].labels == {"kind": "refused"}
    assert samples["graft_unpushed_transactions"].value == 1


def test_max_unpushed_refuses_writes_until_the_backlog_is_pushed(pushed, laptop, server, lab):
    pushed.exit()
    db = laptop.connect(sync="auto", interval="100ms", timeout="300ms", max_unpushed="1s")
    lab.fault = failing("503")
    db.sql("INSERT INTO t VALUES (2)")
    time.sleep(1.1)

    with pytest.raises(SqlError):
        db.sql("INSERT INTO t VALUES (3)")
    assert db.column("SELECT x FROM t") == [1, 2]
    refused = laptop.cli("sql", "file:app.db?max_unpushed=1s&timeout=300ms", "DELETE FROM t")
    assert "max_unpushed=1s" in refused.stderr

    def write():
        try:
            return db.sql("INSERT INTO t VALUES (4)") == []
        except SqlError:
            return False

    lab.heal()
    wait_until(write, "writes are taken again, however often they were refused")
    db.exit()
    assert server.connect().column("SELECT x FROM t") == [1, 2, 4]
