"""A file that has no right to a volume is told, and changes nothing."""

import shutil

from harness import KB
from harness.replicator import LITESTREAM, query

DIVERGED = 3


def assert_diverged(result):
    assert result.returncode == DIVERGED
    assert "diverged" in result.stderr


def test_a_second_database_is_told_and_its_application_is_not_started(site, other_site):
    site.app().sql("INSERT INTO t VALUES ('first')")
    with site.replicating() as daemon:
        for name in ("app.db", "other.db"):
            other_site.app(name).sql("INSERT INTO t VALUES ('second')")
            assert_diverged(other_site.run("replicate", "-exec", "touch ran", name, site.url))
        assert daemon.stop() == 0
    assert not (other_site.dir / "ran").exists()
    assert site.is_replicated()


def test_a_second_replicator_of_the_same_file_is_told_if_it_cannot_stand_by(site):
    site.app()
    with site.replicating() as daemon:
        assert_diverged(site.run("replicate", "-once"))
        assert_diverged(site.run("replicate", "app.db", site.url + "-other"))
        assert daemon.stop() == 0


def test_an_unchanged_file_restored_before_the_newest_push_has_diverged(site, other_site):
    app = site.app()
    site.once()
    other_site.ok("restore", "-o", "app.db", site.url)
    app.sql("INSERT INTO t VALUES (1)")
    site.once()
    assert_diverged(other_site.run("replicate", "-once", "app.db", site.url))


def test_an_overtaken_replicator_is_told_at_its_start_and_a_restore_mends_it(site, other_site):
    site.app().exit()
    site.once()
    other_site.ok("restore", "-o", "app.db", site.url)
    query(other_site.path, "INSERT INTO t VALUES (1)")
    other_site.once()
    assert_diverged(site.run("replicate", "-once", "app.db", site.url))

    site.ok("restore", "-force", "-o", "app.db", site.url)
    query(site.path, "INSERT INTO t VALUES (2)")
    site.once()
    assert query(site.restore(), "SELECT x FROM t") == [(1,), (2,)]


def test_without_its_state_an_identical_file_continues_and_another_must_take_over(site, lab):
    app, state = site.app(), site.dir / ".app.db-replicator"
    app.fill(2)
    site.once()
    shutil.rmtree(state)
    site.once()
    shutil.rmtree(state)
    app.sql("INSERT INTO t VALUES (1)")
    assert_diverged(site.run("replicate", "-once", "app.db", site.url))
    lab.take_counts()
    site.once("-take-over")
    assert lab.take_counts()["bytes_up"] < 50 * KB
    assert site.is_replicated()
    assert query(site.restore("-at", 1), "SELECT x FROM t") == []


def test_a_changed_address_continues_the_same_volume_or_starts_another(site, lab):
    app = site.app()
    site.once()
    for url in (site.url.replace("us-east-1", "eu-west-1"), site.url.replace("tenant", "moved")):
        app.sql("INSERT INTO t VALUES (1)")
        site.url = url
        site.once()
        assert site.is_replicated()


def test_a_new_database_does_not_bury_litestreams_backup_of_another(site, other_site):
    site.app().sql("INSERT INTO t VALUES ('precious')")
    site.once(program=LITESTREAM)
    other_site.app().exit()
    assert_diverged(other_site.run("replicate", "-once", "app.db", site.url))
    assert query(site.restore(), "SELECT x FROM t") == [("precious",)]

    other_site.ok("restore", "-force", "-o", "app.db", site.url)
    other_site.once()
    assert other_site.is_replicated()


def test_a_restore_refuses_a_file_in_use_and_does_not_entitle_it(site, other_site):
    site.app().sql("INSERT INTO t VALUES ('first')")
    site.once()
    app = other_site.app()
    app.sql("INSERT INTO t VALUES ('second')")

    result = other_site.run("restore", "-force", "-o", "app.db", site.url)
    assert (result.returncode, "is in use" in result.stderr) == (1, True)
    assert query(other_site.path, "SELECT x FROM t") == [("second",)]
    assert_diverged(other_site.run("replicate", "-once", "app.db", site.url))


def test_a_restore_mends_a_replicator_whose_bucket_went_back(site, lab):
    site.app().exit()
    site.once()
    backup = dict(lab.blobs)
    query(site.path, "INSERT INTO t VALUES ('lost')")
    site.once()
    lab.blobs = backup
    assert_diverged(site.run("replicate", "-once", "app.db", site.url))

    site.ok("restore", "-force", "-o", "app.db", site.url)
    query(site.path, "INSERT INTO t VALUES ('new')")
    site.once()
    assert query(site.restore(), "SELECT x FROM t") == [("new",)]
