"""Databases whose files have one name, in different folders."""

import pytest

from harness import SqlError

TENANTS = ["acme", "globex"]


@pytest.fixture
def new_machine(new_machine):
    def make():
        machine = new_machine()
        for tenant in TENANTS:
            (machine.dir / "tenants" / tenant).mkdir(parents=True)
        return machine

    return make


def open_all(machine, **options):
    process = machine.spawn()
    paths = [f"tenants/{tenant}/db.sqlite3" for tenant in TENANTS]
    return [machine.connect(path, process=process, **options) for path in paths]


def test_root_keeps_them_apart_on_every_machine(laptop, server):
    for tenant, db in zip(TENANTS, open_all(laptop, root="tenants"), strict=True):
        db.publish(f"CREATE TABLE t AS SELECT '{tenant}' AS x")
    (server.dir / "link").symlink_to("tenants")
    server.env["GRAFT_ROOT"] = "link"

    replicas = open_all(server)

    assert [db.value("SELECT x FROM t") for db in replicas] == TENANTS
    assert [volume["name"] for volume in server.graft("ls")] == [f"{t}/db.sqlite3" for t in TENANTS]
    assert server.graft("status", "tenants/acme/db.sqlite3")["name"] == "acme/db.sqlite3"
    assert replicas[0].process.output() == ""


def test_root_renames_nothing_that_exists_or_is_elsewhere(laptop):
    laptop.connect("tenants/acme/db.sqlite3").publish("CREATE TABLE t(x)")
    laptop.options["root"] = "tenants"

    assert laptop.connect("tenants/acme/db.sqlite3").status()["name"] == "db.sqlite3"
    outside = laptop.connect("outside.db")
    assert outside.status()["name"] == "outside.db"
    assert "is outside `root`" in outside.process.output()
    assert laptop.connect("tenants/globex/x.db", name="chosen").status()["name"] == "chosen"


def test_a_tenants_folder_may_be_a_link_to_another_disk(laptop):
    for tenant in TENANTS:
        (laptop.dir / "tenants" / tenant).rename(laptop.dir / f"disk-of-{tenant}")
        (laptop.dir / "tenants" / tenant).symlink_to(f"../disk-of-{tenant}")

    names = [db.status()["name"] for db in open_all(laptop, root="tenants")]

    assert names == [f"{tenant}/db.sqlite3" for tenant in TENANTS]


def test_a_root_that_is_not_a_folder_is_refused(laptop):
    with pytest.raises(SqlError, match=r"root.*tennants is not a folder"):
        laptop.connect("tenants/acme/db.sqlite3", root="tennants")


def test_two_paths_that_are_one_volume_get_a_warning(laptop):
    [line] = open_all(laptop)[0].process.output().splitlines()

    assert all(f"{tenant}/db.sqlite3" in line for tenant in TENANTS)
    assert "`root`" in line


def test_there_is_no_warning_if_the_name_is_given(laptop):
    assert open_all(laptop, name="shared")[0].process.output() == ""
