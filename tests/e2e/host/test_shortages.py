"""A shortage of memory, threads, descriptors or stack is at worst an error, and it passes."""

import mmap
import re
import resource
import sqlite3
from pathlib import Path

import pytest

from harness import KB, MB, SqlError, with_remote, within

SCAN = "SELECT count(*), sum(length(data)) FROM blobs"


def address_space(pid):
    return int(re.search(r"VmSize:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * KB


def set_limit(process, kind, limit):
    hard = resource.prlimit(process.pid, kind)[1]
    resource.prlimit(process.pid, kind, (hard if limit is None else limit, hard))


def use(machine, process):
    """Opens a cold replica, scans it, writes and pushes. Returns any error."""
    try:
        with within(20):
            db = machine.connect(process=process, sync="auto", timeout="3s")
            db.sql(f"{SCAN}; SELECT * FROM graft_log")
            db.sql("UPDATE blobs SET data = data || 'x' WHERE id < 3000")
            db.push()
            db.close()
    except SqlError as error:
        return str(error)


@with_remote("directory", "lab")
def test_a_scan_larger_than_the_address_space_limit_succeeds(db, server):
    rows = db.fill(160)
    db.push()
    process = server.spawn()
    set_limit(process, resource.RLIMIT_AS, 150 * MB)

    replica = server.connect(process=process, sync="auto")
    assert replica.sql(SCAN) == [(rows, rows * 1000)]
    assert replica.status()["cached_pages"] == replica.status()["pages"]
    replica.graft("export", "copy.db")
    assert server.connect_plain("copy.db").sql(SCAN) == [(rows, rows * 1000)]


@with_remote("directory", "lab")
@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA], ids=["-v", "-d"])
def test_any_limit_on_memory_gives_a_result_or_an_error(db, new_machine, kind):
    db.fill(12)
    db.push()
    errors = []
    for spare_mb in (1, 5, 9, 12, 16, 20, 26, 34, 44, 100):
        machine = new_machine()
        process = machine.spawn()
        used = address_space(process.pid) if kind == resource.RLIMIT_AS else 24 * MB
        set_limit(process, kind, used + spare_mb * MB)
        errors.append(use(machine, process))
        set_limit(process, kind, None)
        assert machine.connect(process=process).column("PRAGMA integrity_check") == ["ok"], errors
        process.kill()
    assert "out of memory" in errors[0]
    assert errors[-1] is None


def write_with_no_memory_left(db):
    """The host has taken all but a little, and one transaction goes on asking for more."""
    limits, taken = resource.getrlimit(resource.RLIMIT_AS), []
    db.execute("PRAGMA cache_size = 10")
    resource.setrlimit(resource.RLIMIT_AS, (4 << 30, limits[1]))
    try:
        for size in (1 << 28, 1 << 22, 1 << 18):
            try:
                while True:
                    taken.append(mmap.mmap(-1, size))
            except OSError:
                pass
        taken.pop().close()
        db.execute("UPDATE blobs SET data = zeroblob(1000)")
    except (sqlite3.Error, MemoryError) as error:
        return repr(error)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)


def test_a_write_when_the_host_has_used_all_memory_fails_whole(db, laptop, assert_replicates):
    db.fill(12)
    before = db.digest()
    db.exit()

    db = laptop.connect()
    assert db.call(write_with_no_memory_left) is not None
    assert db.digest() == before
    assert_replicates(db)


@with_remote("directory", "lab")
@pytest.mark.parametrize("allowed", range(7))
def test_any_limit_on_threads_gives_a_result_or_an_error(db, server, allowed):
    db.fill(4)
    db.push()
    limit = server.home / "threads"
    limit.write_text(str(allowed))
    server.preload("few_threads")
    server.env["THREADS_ALLOWED"] = str(limit)
    process = server.spawn()

    error = use(server, process)
    assert error is None if allowed >= 5 else "cannot start Graft's threads" in error
    limit.write_text("100")
    assert use(server, process) is None


@with_remote("directory", "lab")
def test_any_limit_on_descriptors_gives_a_result_or_an_error(db, new_machine):
    db.fill(1)
    db.push()
    errors = []
    for limit in (4, 6, 7, 8, 9, 10, 12, 14, 17, 60):
        machine = new_machine()
        process = machine.spawn()
        set_limit(process, resource.RLIMIT_NOFILE, limit)
        errors.append(use(machine, process))
        set_limit(process, resource.RLIMIT_NOFILE, None)
        assert machine.connect(process=process).is_intact()
        process.kill()
    assert "Too many open files" in errors[0]
    assert errors[-1] is None


EVERYDAY = """
    SELECT count(*) FROM blobs;
    CREATE TABLE IF NOT EXISTS t(x); INSERT INTO t VALUES (1);
    PRAGMA cache_size = 10; UPDATE blobs SET data = randomblob(1000); VACUUM;
"""
COMMANDS = """
    SELECT graft_status(), graft_push(), graft_pull(), graft_fetch(), graft_hydrate();
    SELECT graft_tag(hex(randomblob(8)) || 'x'), graft_fork(hex(randomblob(8))), graft_verify();
    SELECT * FROM graft_log, graft_tags, graft_volumes;
    SELECT * FROM graft_diff((SELECT min(version) FROM graft_log), graft_status() ->> 'version');
    SELECT graft_export(hex(randomblob(8))), graft_checkpoint();
    SELECT graft_restore(graft_status() ->> 'version'); PRAGMA graft_reset;
    PRAGMA graft_gc = 'retain=0';
"""


@with_remote("directory", "lab")
@pytest.mark.parametrize(
    "options", [{"sync": "manual"}, {"sync": "commit"}, {"max_lag": 0}], ids=str
)
def test_graft_works_on_the_smallest_stack_that_plain_sqlite_works_on(db, server, options):
    db.fill(3)
    db.push()
    db.graft("export", str(server.dir / "plain.db"))
    (server.dir / "graft.toml").write_text('retain = "30d"\n["app.db"]\ninterval = "2s"\n')
    host = server.compile("small_stack_host")
    sizes = (size * KB for size in (16, 20, 24, 32, 48, 64, 128))
    smallest = next(
        n for n in sizes if server.run([host, str(n), "plain.db", EVERYDAY]).returncode == 0
    )

    for _ in ("a first open", "a later one"):
        server.output([host, str(smallest), server.uri(**options), EVERYDAY + COMMANDS])
