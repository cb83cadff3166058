"""Deploys in which two replicators overlap, and replicas that change under a running one."""

import os
import resource
import shutil

import pytest

from harness import KB, slot, wait_until
from harness.replicator import GRAFT, Site, query, sha3sum

DIVERGED = 3


def rows(path):
    return [x for (x,) in query(path, "SELECT x FROM t")]


def rescue_forks(site):
    return [volume["name"] for volume in site.machine.graft("ls") if volume["rescue_of"]]


def rescued_rows(site):
    return [rows(site.restore("-name", fork)) for fork in rescue_forks(site)]


def restore_in_place(site):
    site.ok("restore", "-o", "app.db", site.url)


def test_the_restored_file_wins_and_the_old_one_goes_on_to_a_rescue_fork(site, other_site, lab):
    app = site.app()
    app.fill(2)
    with site.replicating() as daemon:
        restore_in_place(other_site)
        other_site.app().sql("INSERT INTO t VALUES ('new')")
        lab.take_counts()
        other_site.once()
        counts = lab.take_counts()
        assert counts["bytes_up"] + counts["bytes_down"] < 100 * KB

        app.sql("INSERT INTO t VALUES ('old')")
        daemon.wait_for("goes to the rescue fork")
        assert "level=WARN" in daemon.log()
        app.sql("INSERT INTO t VALUES ('older')")
        assert daemon.stop() == DIVERGED
    assert other_site.is_replicated()
    assert rescued_rows(site) == [["old", "older"]]


def test_the_restored_file_wins_even_if_the_old_one_has_pushed_since(site, other_site):
    app = site.app()
    app.fill(1)
    with site.replicating() as old:
        restore_in_place(other_site)
        app.sql("INSERT INTO t VALUES ('old'); DELETE FROM blobs WHERE id < 100")
        wait_until(site.is_replicated, "the old machine has pushed")

        query(other_site.path, "INSERT INTO t VALUES ('new')")
        with other_site.replicating() as new:
            new.wait_for("took over the volume")
            assert other_site.is_replicated()
            assert old.stop() in (0, DIVERGED)
            query(other_site.path, "INSERT INTO t VALUES ('newer')")
            assert new.stop() == 0

    assert other_site.is_replicated()
    [tag] = tags(site)
    assert rows(site.restore("-at", tag)) == ["old"]


def tags(site):
    replica = site.machine.connect("replica.db", name="app.db", mode="ro")
    return replica.column("SELECT name FROM graft_tags")


def test_a_restored_file_that_never_changes_takes_nothing_over(site, other_site):
    app = site.app()
    with site.replicating() as old:
        restore_in_place(other_site)
        with other_site.replicating() as new:
            app.sql("INSERT INTO t VALUES ('production')")
            wait_until(site.is_replicated, "production has pushed")
            assert new.stop() == 0
        with other_site.start() as new:
            new.wait_for("takes over once it changes")
            assert new.stop() == 0
        app.sql("INSERT INTO t VALUES ('still production')")
        assert old.stop() == 0

    assert site.is_replicated()
    assert rescue_forks(site) == []


@pytest.mark.parametrize("first_to_push", ["earlier", "later"])
def test_of_two_restored_files_the_later_wins(site, other_site, new_machine, remote, first_to_push):
    site.app().exit()
    site.once()
    sites = {"earlier": other_site, "later": Site(new_machine(), remote)}
    for name, each in sites.items():
        restore_in_place(each)
        query(each.path, f"INSERT INTO t VALUES ('{name}')")

    for name in sorted(sites, key=lambda name: name != first_to_push):
        sites[name].run("replicate", "-once", "app.db", site.url)

    assert rows(site.restore()) == ["later"]
    if first_to_push == "later":
        assert rescued_rows(site) == [["earlier"]]
    else:
        assert [rows(site.restore("-at", tag)) for tag in tags(site)] == [["earlier"]]


@pytest.fixture
def failed_deploy(site, other_site, lab):
    """An hour ago a new machine took the volume over and stopped. Production carried on."""
    lab.skew_s = -3600
    site.app().exit()
    site.once()
    restore_in_place(other_site)
    query(other_site.path, "INSERT INTO t VALUES ('migration')")
    other_site.once()
    lab.skew_s = 0
    query(site.path, "INSERT INTO t VALUES ('production')")
    assert site.run("replicate", "-once", "app.db", site.url).returncode == DIVERGED
    [fork] = rescue_forks(site)
    return fork


def test_a_failed_deploy_does_not_bury_production(failed_deploy, site, new_machine, remote):
    third = Site(new_machine(), remote)

    for command in (
        ["restore", "-o", "app.db"],
        ["replicate", "-restore-if-db-not-exists", "app.db"],
    ):
        result = third.run(*command, site.url)
        assert result.returncode == DIVERGED
        assert "the volume app.db" in result.stderr
        assert failed_deploy in result.stderr
        assert not third.path.exists()

    assert rows(third.restore("-name", failed_deploy)) == ["production"]
    assert rows(third.restore("-name", "app.db")) == ["migration"]


@pytest.mark.parametrize("kept", ["production", "migration"])
def test_take_over_settles_a_failed_deploy(failed_deploy, site, other_site, kept):
    (site if kept == "production" else other_site).once("-take-over")

    assert rows(site.restore()) == [kept]


def test_a_second_replicator_on_the_same_file_stands_by_and_takes_over(site):
    app = site.app()
    with site.replicating() as old, site.start("-exec", "sh -c 'touch ran; exec sleep 600'") as new:
        wait_until((site.dir / "ran").exists, "the new application starts")
        app.sql("INSERT INTO t VALUES (1)")
        assert old.stop() == 0
        app.sql("INSERT INTO t VALUES (2)")
        wait_until(site.is_replicated, "the new replicator pushes")
        app.sql("INSERT INTO t VALUES (3)")
        assert new.stop() == 0

    assert rows(site.restore()) == [1, 2, 3]


def test_a_standby_takes_over_from_one_that_is_killed(site):
    app = site.app()
    with site.replicating() as old, site.start() as new:
        new.wait_for("takes over when that stops")
        old.kill()
        app.sql("INSERT INTO t VALUES (1)")
        assert new.stop() == 0

    assert site.is_replicated()


def test_a_restore_leaves_one_file_which_keeps_its_right_when_moved(site, other_site):
    site.app().sql("INSERT INTO t VALUES (1)")
    site.once()
    staging = other_site.dir / "staging"
    staging.mkdir()

    other_site.ok("restore", "-o", staging / "download.db", site.url)

    assert os.listdir(staging) == ["download.db"]
    (staging / "download.db").rename(other_site.path)
    other_site.path.chmod(0o640)
    if os.geteuid() == 0:
        os.chown(other_site.path, 12345, 12345)
    query(other_site.path, "INSERT INTO t VALUES (2)")
    other_site.once()
    assert rows(site.restore()) == [1, 2]


def test_a_path_that_is_made_again_continues_its_volume(site):
    data = site.dir / "data"
    data.mkdir()
    query(data / "app.db", "CREATE TABLE t AS SELECT 'first' AS x")
    site.configure(f"dbs: [{{path: data/app.db, replica: {{url: '{site.url}'}}}}]")
    with site.start("-log-level", "debug") as daemon:
        daemon.wait_for("pushed version")
        shutil.rmtree(data)
        data.mkdir()
        query(data / "app.db", "CREATE TABLE t AS SELECT 'second' AS x")
        wait_until(lambda: rows(site.restore()) == ["second"], "the new file is pushed")
        assert daemon.stop() == 0

    assert rows(site.restore("-at", 1)) == ["first"]
    assert rescue_forks(site) == []


def test_a_path_that_is_made_again_gains_no_right_from_a_file_that_never_wrote(site, other_site):
    site.app().sql("INSERT INTO t VALUES ('production')")
    site.once()
    restore_in_place(other_site)
    with other_site.replicating() as daemon:
        shutil.rmtree(other_site.dir / ".app.db-replicator")
        other_site.path.unlink()
        query(other_site.path, "CREATE TABLE t(x)")
        assert daemon.stop() == DIVERGED

    assert rows(site.restore()) == ["production"]


@pytest.mark.parametrize("is_idle", [False, True], ids=["writing", "idle"])
def test_a_replica_that_is_emptied_is_filled_again(site, lab, is_idle):
    app = site.app()
    app.fill(1)
    with site.replicating() as daemon:
        lab.blobs.clear()
        if not is_idle:
            app.sql("INSERT INTO t VALUES (1)")
            daemon.wait_for("has lost this file's history")
        assert daemon.stop() == 0

    assert site.is_replicated()


def test_a_folder_that_is_deleted_is_made_again(site, remote):
    app = site.app()
    with site.replicating() as daemon:
        shutil.rmtree(remote.url)
        app.sql("INSERT INTO t VALUES (1)")
        assert daemon.stop() == 0

    assert site.is_replicated()


def test_take_over_mends_a_replica_that_has_lost_a_segment(site, lab):
    site.app().fill(2)
    site.once()
    del lab.blobs[lab.keys("/segments/")[0]]
    shutil.rmtree(site.dir / ".app.db-replicator")

    site.once("-take-over")

    assert site.is_replicated()


def test_a_file_that_cannot_be_replicated_stops_the_application(site):
    site.path.write_bytes(b"not a database" * 1000)

    result = site.run("replicate", "-exec", "sleep 600", "app.db", site.url)

    assert (result.returncode, "not a database" in result.stdout + result.stderr) == (1, True)


@pytest.fixture
def competing(site, other_site):
    """The other site was restored from version 1. The first has since rewritten most pages."""
    app = site.app()
    app.fill(1)
    site.once()
    restore_in_place(other_site)
    app.sql("UPDATE blobs SET data = randomblob(1000); INSERT INTO t VALUES ('old')")
    site.once()


def test_a_takeover_that_was_killed_still_tags_what_it_replaced(competing, other_site, lab):
    query(other_site.path, "INSERT INTO t VALUES ('new')")
    with lab.pause("PUT", slot("log", 3)) as commit, other_site.start("app.db", other_site.url):
        wait_until(commit.is_reached, "it pushes")
    lab.settle()

    other_site.once()

    assert other_site.is_replicated()
    assert [rows(other_site.restore("-at", tag)) for tag in tags(other_site)] == [["old"]]


def test_a_disk_error_during_a_takeover_mixes_no_pages(site, other_site):
    app = site.app()
    app.fill(1)
    site.once()
    restore_in_place(other_site)
    ignoring_size_limit = ["sh", "-c", 'trap "" XFSZ; exec "$@"', "sh", *GRAFT]
    command = ["-log-level", "debug", "app.db", site.url]
    with other_site.start(*command, program=ignoring_size_limit) as daemon:
        daemon.wait_for("pushed version")
        app.sql("UPDATE blobs SET data = randomblob(1000); INSERT INTO t VALUES ('old')")
        site.once()
        unlimited = resource.RLIM_INFINITY
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (500 * KB, unlimited))
        query(other_site.path, "INSERT INTO t VALUES ('new')")
        daemon.wait_for("level=ERROR")
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
        assert daemon.stop() == 0

    assert other_site.is_replicated()
    assert len(tags(site)) == 1


def test_a_restored_file_takes_over_after_its_version_has_been_collected(site, other_site):
    app = site.app()
    app.fill(1)
    site.once()
    restore_in_place(other_site)
    other_site.once()
    app.sql("UPDATE blobs SET data = randomblob(1000)")
    site.once()
    site.machine.graft("gc", "elsewhere", "--name", "app.db", "--retain", "0")

    query(other_site.path, "INSERT INTO t VALUES ('new')")
    other_site.once()

    assert other_site.is_replicated()


def test_a_file_is_rescued_whole_after_its_version_has_been_collected(site, other_site):
    app = site.app()
    app.fill(45)
    site.once()
    restore_in_place(other_site)
    query(other_site.path, "UPDATE blobs SET data = 0")
    other_site.once()
    site.machine.graft("gc", "elsewhere", "--name", "app.db", "--retain", "0")

    app.sql("INSERT INTO t VALUES ('old')")
    assert site.run("replicate", "-once", "app.db", site.url).returncode == DIVERGED

    [fork] = rescue_forks(site)
    assert sha3sum(site.restore("-name", fork)) == sha3sum(site.path)


def test_a_replicator_whose_volume_is_deleted_stops_with_its_application(site, server):
    app = site.app()
    with site.replicating("-exec", "sleep 600") as daemon:
        server.remove("app.db")
        app.sql("INSERT INTO t VALUES (1)")
        assert daemon.process.wait(60) == DIVERGED

    assert server.graft("ls") == []


def test_an_unrelated_file_among_others_goes_to_a_rescue_fork(site, other_site):
    site.app().sql("INSERT INTO t VALUES ('precious')")
    site.once()
    other_site.app().sql("INSERT INTO t VALUES ('unrelated')")
    other_site.app("fine.db")
    fine = site.url.replace("/bucket", "/elsewhere")
    other_site.configure(
        f"dbs: [{{path: app.db, replica: {{url: '{site.url}'}}}},"
        f" {{path: fine.db, replica: {{url: '{fine}'}}}}]"
    )

    with other_site.start() as daemon:
        daemon.wait_for("goes to the rescue fork")
        assert daemon.stop() == DIVERGED

    assert rows(site.restore()) == ["precious"]
    assert rescued_rows(site) == [["unrelated"]]
