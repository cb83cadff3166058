"""`graft health` on an ordinary file, and a replica whose old objects expire."""

import json
import time

from harness import wait_until, with_remote
from harness.process import frozen


def kinds(site, *flags):
    result = site.machine.run([site.machine.build.cli, "health", "app.db", "--json", *flags])
    problems = [problem["kind"] for problem in json.loads(result.stdout)["problems"]]
    assert result.returncode == bool(problems)
    return problems


def test_a_file_is_healthy_until_it_changes_with_no_replicator(site):
    app = site.app()
    assert kinds(site) == ["missing"]
    site.once()
    assert kinds(site) == []

    time.sleep(0.05)
    app.sql("INSERT INTO t VALUES (1)")

    assert kinds(site) == ["stopped"]
    # The first release makes no such file.
    (site.dir / ".app.db-replicator" / "read-at").unlink()
    assert kinds(site) == ["stopped"]
    with site.replicating():
        assert kinds(site) == []
    assert kinds(site) == []


def test_a_replicator_that_is_frozen_shows_as_lag(site):
    app = site.app()
    with site.replicating() as daemon:
        with frozen(daemon.process.pid):
            time.sleep(0.05)
            app.sql("INSERT INTO t VALUES (1)")
            time.sleep(1)
            assert "lagging" in kinds(site, "--max-lag", "500ms")
        wait_until(lambda: kinds(site, "--max-lag", "500ms") == [], "it catches up")


@with_remote("lab")
def test_the_bucket_is_reached_with_the_credentials_of_the_configuration(site, lab):
    app, lab.access_keys = site.app(), {"from-yaml"}
    site.configure(
        f"dbs: [{{path: app.db, meta-path: meta, replica: {{url: '{site.url}', "
        "access-key-id: from-yaml, secret-access-key: dummy}}]"
    )
    with site.start("-log-level", "debug") as daemon:
        daemon.wait_for("pushed version")
        assert kinds(site) == []
        lab.fault = lambda verb, key: "403"
        app.sql("INSERT INTO t VALUES (1)")
        assert kinds(site) == ["refused"]


@with_remote("lab")
def test_the_replicator_uploads_the_file_again_when_its_pages_have_expired(site, lab):
    app = site.app()
    app.fill(40)
    with site.replicating() as daemon:
        for key in lab.keys("/segments/"):
            del lab.blobs[key]
        assert kinds(site) == ["damaged"]

        def is_mended():
            app.sql("INSERT INTO t VALUES (1)")
            return kinds(site) == ["history_damaged"]

        wait_until(is_mended, "it uploads them again")
        assert "lifecycle rule" in daemon.log()
        assert daemon.stop() == 0
    assert site.is_replicated()


@with_remote("lab")
def test_a_restore_does_not_take_a_damaged_replica_for_an_absent_one(site, lab):
    app = site.app()
    app.fill(1)
    site.once()
    old = lab.keys()
    app.sql("INSERT INTO t VALUES (1)")
    site.once()
    for key in old:
        del lab.blobs[key]

    result = site.run("restore", "-if-replica-exists", "-o", "copy.db", site.url)

    assert result.returncode == 1
    assert "lifecycle rule" in result.stdout + result.stderr
