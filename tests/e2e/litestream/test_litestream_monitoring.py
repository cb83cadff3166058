"""What watches a replicator, and what speaks to it. Where it can, a test asks both programs."""

import json
import re
import signal
import stat
import tempfile
import time
from contextlib import closing
from datetime import datetime
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest

from harness import wait_until
from harness.replicator import GRAFT, LITESTREAM, both, query
from harness.s3lab import Lab
from harness.seaweed import free_ports


def configure(site, top="", replica="sync-interval: 50ms"):
    site.configure(f"{top}\ndbs: [{{path: app.db, replica: {{url: '{site.url}', {replica}}}}}]")


def scrape(port):
    """The samples by name and labels, or none if nothing listens yet."""
    try:
        with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/metrics") as reply:
            lines = reply.read().decode().splitlines()
    except OSError:
        return {}
    samples = (line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
    return {name: float(value) for name, value in samples}


@pytest.fixture
def socket_path():
    """A socket's path must be short."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder) / "control"


@both
def test_metrics_have_litestreams_names(site, lab, program):
    [port], app = free_ports(1), site.app()
    configure(site, f"addr: '127.0.0.1:{port}'")

    def sample(name):
        return scrape(port).get(f'litestream_{name}{{db="{site.path}"}}', 0)

    with site.start(program=program):
        wait_until(lambda: sample("txid") >= 1, "it has a transaction")
        before = sample("txid")
        app.sql("INSERT INTO t VALUES (1)")
        wait_until(lambda: sample("txid") > before, "it has another")
        for name in ("db_size", "wal_size", "sync_count", "sync_seconds", "total_wal_bytes"):
            assert sample(name) > 0, name
        assert sample("sync_error_count") == sample("disk_full") == 0
        puts = 'litestream_replica_operation_total{operation="PUT",replica_type="s3"}'
        wait_until(lambda: scrape(port).get(puts), "it counts its requests")


def test_an_outage_shows_in_the_metrics_and_stops_the_heartbeat(site, lab):
    [port], app = free_ports(1), site.app()
    with closing(Lab()) as monitor:
        beat = f"heartbeat-url: {monitor.url}/graft/hush\nheartbeat-interval: 100ms"
        configure(site, f"addr: '127.0.0.1:{port}'\n{beat}")
        monitor.judge = lambda *request: (200, {}, b"")
        healthy = f'graft_healthy{{db="{site.path}"}}'

        def assert_silent():
            time.sleep(0.5)
            monitor.requests.clear()
            time.sleep(1)
            assert not monitor.requests

        with site.start() as daemon:
            wait_until(lambda: len(monitor.requests) >= 2, "it beats")
            lab.fault = lambda verb, key: "403" if verb == "PUT" else None
            app.sql("INSERT INTO t VALUES (1)")
            wait_until(lambda: scrape(port)[healthy] == 0, "it is not healthy")
            assert scrape(port)[f'litestream_sync_error_count{{db="{site.path}"}}'] > 0
            assert_silent()
            lab.heal()
            wait_until(lambda: monitor.requests and scrape(port)[healthy] == 1, "it beats again")

            monitor.judge = lambda *request: (500, {}, b"")
            daemon.wait_for("cannot send the heartbeat: 500")
            # No push fails here, since there is nothing to push.
            del lab.blobs[lab.keys("/log/")[-1]]
            daemon.wait_for("no heartbeat is sent")
            assert_silent()
            assert "hush" not in daemon.log()


def test_a_watched_file_that_cannot_be_followed_is_a_failure_and_hinders_no_other(site, lab):
    entry = f"{{dir: ., pattern: '*.db', watch: true, replica: {{url: '{site.url}'}}}}"
    site.configure(f"heartbeat-url: {lab.url}/graft/beat\nheartbeat-interval: 50ms\ndbs: [{entry}]")
    lab.judge = lambda verb, key, headers: (200, {}, b"") if key == "beat" else None
    with site.start() as daemon:
        wait_until(lambda: lab.requests, "it beats")
        query(site.dir / "caf\udce9.db", "CREATE TABLE t(x)")
        daemon.wait_for("cannot be part of an object's key")
        site.app()
        wait_until(lambda: lab.keys("app.db/") and lab.keys("/log/"), "the other is pushed")
        lab.requests.clear()
        time.sleep(1.5)
        assert not any(sent.key == "beat" for sent in lab.requests)
        assert daemon.stop() == 1


def test_a_database_that_is_missing_stops_the_heartbeat(site, lab):
    configure(site, f"heartbeat-url: {lab.url}/graft/beat\nheartbeat-interval: 50ms")
    with site.start() as daemon:
        daemon.wait_for("no database here yet")
        time.sleep(0.5)
        assert not lab.requests
        site.app()
        wait_until(lambda: any(sent.key == "beat" for sent in lab.requests), "it beats")


@both
@pytest.mark.parametrize("client", [GRAFT, LITESTREAM], ids=["graft", "litestream"])
def test_either_programs_sync_waits_for_either_replicator(site, socket_path, program, client):
    app = site.app()
    socket = f"socket: {{enabled: true, path: {socket_path}, permissions: 0640}}"
    configure(site, socket, "sync-interval: 1h")

    def ask(verb, *arguments):
        return site.run(verb, "-socket", socket_path, *arguments, program=client)

    assert ask("sync", "-wait", site.path).returncode == 1
    with site.start(program=program) as daemon:
        wait_until(lambda: ask("sync", site.path).returncode == 0, "it listens")
        assert stat.S_IMODE(socket_path.stat().st_mode) == 0o640
        for value in range(2):
            app.sql("INSERT INTO t VALUES (?)", value)
            answer = json.loads(ask("sync", "-wait", "-json", site.path).stdout)
            assert answer.keys() == {"db_path", "txid", "replica_txid", "duration_ms"}
            assert answer["replica_txid"] == answer["txid"]
            assert len(query(site.restore(), "SELECT x FROM t")) == value + 1
        assert ask("sync", "-wait", site.path).stdout.startswith(f"db_path: {site.path}\ntxid: ")
        unknown = ask("sync", "-wait", "/nope.db")
        assert (unknown.returncode, "database not found" in unknown.stderr) == (1, True)
        assert f"{site.path} [replicating] (last sync: " in ask("list").stdout
        info = json.loads(ask("info", "-json").stdout)
        assert (info["pid"], info["database_count"]) == (daemon.process.pid, 1)
        assert daemon.stop() == 0
    assert not socket_path.exists()


def test_sync_wait_fails_while_the_replica_lacks_a_write(site, lab, socket_path):
    app = site.app()
    configure(site, f"socket: {{enabled: true, path: {socket_path}}}")
    command = ["sync", "-wait", "-socket", socket_path, "-timeout", 1, "app.db"]
    with site.start("-log-level", "debug") as daemon:
        daemon.wait_for("pushed version")
        with lab.stall():
            app.sql("INSERT INTO t VALUES (1)")
            assert "longer than 1 s" in site.run(*command).stderr
        lab.fault = lambda verb, key: "403"
        assert site.run(*command).returncode == 1
        lab.heal()
        wait_until(lambda: site.run(*command).returncode == 0, "it succeeds")
        assert site.is_replicated()


@both
def test_status_and_ltx_have_litestreams_shape(site, program):
    names = ["app.db", "idle.db", "none.db"]
    entries = [f"{{path: {name}, replica: {{url: '{site.url}/{name}'}}}}" for name in names]
    app, _ = site.app(), site.app("idle.db")
    site.configure(f"dbs: [{entries[0]}]")
    for value in range(2):
        app.sql("INSERT INTO t VALUES (?)", value)
        site.ok("replicate", "-once", "-force-snapshot", program=program)
    site.configure(f"dbs: [{', '.join(entries)}]")

    def table(*arguments):
        lines = site.ok(*arguments, program=program).splitlines()
        return [re.split(r"  +", line.strip()) for line in lines]

    second = "0000000000000002"
    heading, *rows = table("status")
    assert heading == ["database", "status", "local txid", "wal size"]
    assert [row[1:3] for row in rows] == [
        ["ok", second],
        ["not initialized", "-"],
        ["no database", "-"],
    ]
    [status] = json.loads(site.ok("status", "-json", site.path, program=program))
    assert status.keys() == {"database", "status", "local_txid", "wal_size"}

    heading, *rows = table("ltx", "app.db")
    assert heading == ["level", "min_txid", "max_txid", "size", "created"]
    assert rows[-1][:3] == ["0", second, second]
    assert datetime.strptime(rows[-1][4], "%Y-%m-%dT%H:%M:%S%z").year >= 2025
    snapshots = site.ok("ltx", "-level", 9, "-json", f"{site.url}/app.db", program=program)
    assert json.loads(snapshots)[-1]["max_txid"] == second
    assert table("ltx", "none.db") == [heading]
    assert site.run("ltx", "unlisted.db", program=program).returncode == 1


def test_ltx_lists_litestreams_files_until_the_switch(site):
    site.app()
    site.once("-force-snapshot", program=LITESTREAM)
    command = ["ltx", "-level", "all", "-json", site.url]
    listed = [json.loads(site.ok(*command, program=each)) for each in (GRAFT, LITESTREAM)]
    for row in listed[0] + listed[1]:
        del row["timestamp"]
    assert listed[0] == listed[1] != []


@both
@pytest.mark.parametrize(
    ("name", "is_ignored", "status"),
    [
        ("SIGTERM", False, 0),
        ("SIGINT", False, 0),
        ("SIGQUIT", False, 2),
        ("SIGHUP", False, -signal.SIGHUP),
        ("SIGHUP", True, None),
        ("SIGUSR1", False, None),
        ("SIGUSR2", False, None),
    ],
)
def test_signals_have_litestreams_effect(site, program, name, is_ignored, status):
    app = site.app()
    configure(site)
    wrapper = ["nohup"] if is_ignored else ["env", "--default-signal"]

    def is_replicated():
        result = site.run("restore", "-force", "-o", "copy.db", site.url)
        rows = [
            query(path, "SELECT x FROM t")
            for path in (site.dir / "copy.db", site.path)
            if not result.returncode
        ]
        return rows and rows[0] == rows[1]

    with site.start(program=[*wrapper, *program]) as daemon:
        wait_until(is_replicated, "it has started")
        daemon.process.send_signal(signal.Signals[name])
        if status is None:
            time.sleep(0.3)
            app.sql("INSERT INTO t VALUES (1)")
            wait_until(is_replicated, "it goes on")
            assert daemon.process.poll() is None
        else:
            assert daemon.process.wait(30) == status


def test_log_level_is_taken_from_the_environment_unless_a_flag_gives_it(site):
    site.app()
    configure(site, "logging: {level: error}")
    assert site.ok("replicate", "-once") == ""
    site.machine.env["LOG_LEVEL"] = "DEBUG"
    assert "level=DEBUG" in site.ok("replicate", "-once")
    assert site.ok("replicate", "-once", "-log-level", "error") == ""
