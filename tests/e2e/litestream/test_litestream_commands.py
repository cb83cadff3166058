"""The flags and exit statuses that scripts rely on. Where it can, a test asks both programs."""

import json
import signal
import time
from datetime import UTC, datetime

import pytest

from harness import CLI, wait_until
from harness.replicator import both, query, sha3sum


@both
def test_restore_gives_the_exit_statuses_of_litestream(site, program):
    site.app().sql("INSERT INTO t VALUES (1)")
    site.once(program=program)
    site.configure(f"dbs: [{{path: app.db, replica: {{url: '{site.url}'}}}}]")
    (site.dir / "empty.db").touch()
    (site.dir / "junk.db").write_text("junk")
    nothing, old = f"{site.url}-nothing/at/all", "2020-01-01T00:00:00Z"
    for status, arguments in [
        (1, "app.db"),
        (0, "-if-db-not-exists app.db"),
        (0, "-o a.db app.db"),
        (0, f"--o=new/folder/b.db {site.url}"),
        (0, f"-if-replica-exists=true -o empty.db {site.url}"),
        (1, f"-o junk.db {site.url}"),
        (0, f"-force -integrity-check quick -o junk.db {site.url}"),
        (0, f"-dry-run -o no.db {site.url}"),
        (1, site.url),
        (1, "-o no.db unlisted.db"),
        (1, "-config missing.yml -o no.db app.db"),
        (1, f"-o no.db {nothing}"),
        (0, f"-if-replica-exists -o no.db {nothing}"),
        (1, f"-timestamp {old} -o no.db {site.url}"),
        (1, f"-if-replica-exists -timestamp {old} -o no.db {site.url}"),
    ]:
        result = site.run("restore", *arguments.split(), program=program)
        assert result.returncode == status, (arguments, result.stderr)
    for name in ("a.db", "new/folder/b.db", "empty.db", "junk.db"):
        assert query(site.dir / name, "SELECT x FROM t") == [(1,)]
    assert not list(site.dir.glob("*no.db*"))


@both
def test_replicate_gives_the_exit_statuses_of_litestream(site, program):
    site.app()
    for status, arguments in [
        (0, ["-exec", "true", "app.db"]),
        (1, ["-exec", "sh -c 'exit 7'", "app.db"]),
        (1, ["-exec", "no-such-program", "app.db"]),
        (0, ["-once", "-force-snapshot", "-enforce-retention", "app.db"]),
        (1, ["-once", "missing.db"]),
    ]:
        result = site.run("replicate", *arguments, site.url, program=program)
        assert result.returncode == status, (arguments, result.stderr)


@both
def test_databases_lists_as_litestream_does(site, program):
    site.configure("dbs: [{path: app.db, replicas: [{path: copy}]}]")
    assert site.ok("databases", program=program).splitlines() == [
        f"{'path':{len(str(site.path))}}  replica",
        f"{site.path}  file",
    ]
    listed = json.loads(site.ok("databases", "--json", program=program))
    assert listed == [{"path": str(site.path), "replica": "file"}]


@pytest.mark.parametrize(
    ("arguments", "status", "complaint"),
    [
        ("replicate -bogus", 2, "bogus"),
        ("replicate app.db", 2, "REPLICA_URL"),
        ("replicate -once -exec true", 2, "once"),
        ("replicate app.db backup", 1, "file:///"),
        ("restore -timestamp soon app.db", 2, "not a time"),
        ("restore -f -txid 1 app.db", 2, "--follow"),
        ("snapshots app.db", 1, "`ltx`"),
    ],
)
def test_a_command_that_cannot_be_run_says_why(site, arguments, status, complaint):
    result = site.run(*arguments.split())
    assert result.returncode == status
    assert complaint in result.stderr


def test_an_option_of_grafts_own_verbs_is_refused_and_not_ignored(site):
    result = site.run("version", program=[CLI, "--key-file", "key", "litestream"])
    assert result.returncode == 1
    assert "only its own flags" in result.stderr


def test_the_program_acts_the_same_when_named_litestream(site):
    renamed = site.dir / "litestream"
    renamed.symlink_to(CLI)
    site.app().sql("INSERT INTO t VALUES (1)")
    site.once(program=[renamed])
    assert sha3sum(site.restore(program=[renamed])) == sha3sum(site.path)
    assert "-restore-if-db-not-exists" in site.ok("replicate", "-h", program=[renamed])


def test_each_container_restores_runs_its_application_and_pushes_its_last_write(site, other_site):
    sql = "CREATE TABLE IF NOT EXISTS t(x); INSERT INTO t VALUES (1)"
    run = f"sqlite3 -cmd '.timeout 30000' data/app.db '{sql}'"
    (site.dir / "data").mkdir()
    for place in (site, other_site):
        place.ok("replicate", "-restore-if-db-not-exists", "-exec", run, "data/app.db", site.url)
    assert query(site.restore(), "SELECT count(*) FROM t") == [(2,)]


def test_sigterm_reaches_the_application_and_what_it_then_writes_is_pushed(site):
    site.app()
    (site.dir / "app.sh").write_text(
        "trap \"sqlite3 -cmd '.timeout 30000' app.db 'INSERT INTO t VALUES (1)'; exit\" TERM\n"
        "echo started; while true; do sleep 0.05; done"
    )
    with site.replicating("-exec", "sh app.sh") as daemon:
        daemon.wait_for("started")
        assert daemon.stop() == 0
    assert query(site.restore(), "SELECT x FROM t") == [(1,)]


def test_a_last_push_that_fails_is_a_failure(site, lab):
    app = site.app()
    with site.replicating() as daemon:
        lab.fault = lambda verb, key: "403"
        app.sql("INSERT INTO t VALUES (1)")
        assert daemon.stop() == 1


def test_a_remote_that_hangs_holds_up_the_end_only_for_shutdown_sync_timeout(site, lab):
    app = site.app()
    entry = f"dbs: [{{path: app.db, replica: {{url: '{site.url}'}}}}]"
    site.configure(f"shutdown-sync-timeout: 1s\n{entry}")
    with site.start("-log-level", "debug") as daemon:
        daemon.wait_for("pushed version")
        with lab.stall():
            app.sql("INSERT INTO t VALUES (1)")
            daemon.process.send_signal(signal.SIGHUP)
            assert daemon.process.wait(25) == 1
        assert "shutdown-sync-timeout" in daemon.log()


def test_a_database_that_is_not_there_is_logged_and_waited_for(site):
    with site.start("app.db", site.url) as daemon:
        daemon.wait_for("no database here yet")
        site.app()
        assert daemon.stop() == 0
    assert site.is_replicated()


def test_a_collection_that_fails_is_logged(site, lab):
    app = site.app()
    lab.fault = lambda verb, key: "403" if verb == "PUT" and "/floor/" in key else None
    replica = f"{{url: '{site.url}', sync-interval: 50ms, retention: 1ms}}"
    site.configure(f"dbs: [{{path: app.db, replica: {replica}}}]")
    site.machine.env["GRAFT_INTERVAL"] = "10ms"
    with site.start() as daemon:

        def write_and_look():
            app.sql("INSERT INTO t VALUES (1)")
            return "cannot collect garbage" in daemon.log()

        wait_until(write_and_look, "the failure is logged")
        assert daemon.stop() == 0


def test_an_unreachable_replica_is_not_taken_for_an_empty_one(site, lab):
    lab.fault = lambda verb, key: "403"
    assert site.run("restore", "-if-replica-exists", "-o", "app.db", site.url).returncode == 1
    flags = ["-restore-if-db-not-exists", "-exec", "touch ran"]
    assert site.run("replicate", *flags, "app.db", site.url).returncode == 1
    assert list(site.dir.iterdir()) == []


def test_restore_goes_to_any_push_by_time_or_number(site):
    app, times = site.app(), []
    for value in range(3):
        app.sql("INSERT INTO t VALUES (?)", value)
        site.once()
        times.append(datetime.now(UTC).isoformat())
        time.sleep(0.002)
    for flags in (["-timestamp", times[1]], ["-txid", "0000000000000002"], ["-at", "2"]):
        assert query(site.restore(*flags), "SELECT x FROM t") == [(0,), (1,)]
    summary = json.loads(site.ok("restore", "-json", "-o", "copy.db", site.url))
    assert (summary["db_path"], summary["txid"]) == ("copy.db", "0000000000000003")


def test_a_wal_left_by_a_deleted_database_does_not_corrupt_the_restored_one(site):
    app = site.app()
    site.once()
    app.fill(0.1)
    app.kill()
    site.path.unlink()
    site.ok("restore", "-o", "app.db", site.url)
    assert query(site.path, "SELECT name FROM sqlite_schema") == [("t",)]
    assert (site.dir / "app.db-wal.orphaned").exists()
