"""`graft inspect` prints any stored object, or a local log."""

import shutil

import pytest

from harness import ROOT, slot

SAMPLE = ROOT / "tests/samples/v1/data"
KINDS = {
    "names": "control",
    "log": "commit",
    "checkpoints": "checkpoint",
    "floor": "floor",
    "segments": "segment",
    "tags": "pin",
    "forks": "pin",
    "holds": "pin",
    "untagged": "tombstone",
}


@pytest.fixture(autouse=True)
def no_remote_flag(laptop):
    """The harness would pass `--remote`, which makes the argument a key."""
    laptop.env["GRAFT_REMOTE"] = str(laptop.options["remote"])
    laptop.options["remote"] = None


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


def test_every_object_that_format_1_stored_is_described(laptop):
    objects = [path for path in (SAMPLE / "graft-remote").rglob("*") if path.is_file()]

    found = {path: laptop.graft("inspect", path)["kind"] for path in objects}

    assert found == {path: KINDS.get(path.parent.name, "control") for path in objects}
    assert set(found.values()) == set(KINDS.values())


def test_key_in_a_bucket_leads_from_a_name_to_the_frames_of_its_pages(db, server, lab):
    db.fill(3)
    db.push()

    def inspect(key):
        return server.graft("inspect", key)

    volume = inspect("names/app.db")["fields"]["volume"]
    commit = inspect(f"{volume}/{slot('log', 1).strip('/')}")
    segment = inspect(commit["pages"][0]["stored_in"])

    assert volume == db.status()["volume"]
    assert (commit["fields"]["lsn"], commit["pages"][0]["first"]) == (1, 1)
    assert commit["pages"][-1]["last"] == db.value("PRAGMA page_count")
    assert sum(frame["bytes"] for frame in segment["frames"]) == segment["bytes"]


@pytest.mark.parametrize("path", ["app.db", "app.db-graft", "app.db-graft/log"])
def test_log_of_an_open_database_lists_its_commits(pushed, laptop, path):
    before = laptop.graft("inspect", path)["records"]
    pushed.sql("INSERT INTO t VALUES (2)")

    log = laptop.graft("inspect", path)

    assert log["records"][:-1] == before
    assert [record["kind"] for record in (before[0], before[-1])] == ["image", "replica"]
    assert before[-1]["fields"]["replica"]["base"] == 1
    assert (log["records"][-1]["kind"], log["unreadable_bytes"]) == ("commit", 0)


def test_damage_in_a_log_is_located_and_left_as_it_is(laptop):
    shutil.copytree(SAMPLE, laptop.dir, dirs_exist_ok=True)
    file = laptop.dir / "app.db-graft/log"
    records = laptop.graft("inspect", "app.db")["records"]
    commits = [record for record in records if record["kind"] == "commit"]
    assert [commit["fields"]["damaged_pages"] for commit in commits] == [[]] * len(commits)
    earlier, last = commits[-2:]
    # The first is in what a patch changes, just past the record's header and its own.
    flip(file, earlier["offset"] + 48 + 12)
    flip(file, last["offset"] + 8)
    damaged = file.read_bytes()

    log = laptop.graft("inspect", "app.db")

    assert log["end"] == last["offset"]
    assert log["unreadable_bytes"] > 0
    assert len(log["records"][-1]["fields"]["damaged_pages"]) == 1
    assert file.read_bytes() == damaged


def test_text_shows_no_row_and_obeys_no_name(laptop):
    db = laptop.connect(name="red\x1b[31m")
    db.publish("CREATE TABLE confidential(x)")

    text = laptop.cli("inspect", "app.db").stdout

    assert text.startswith("kind: log\n")
    assert "  - offset: " in text
    assert "name: red\\u{1b}[31m" in text
    assert "confidential" not in text
    assert b"confidential".hex() not in text


@pytest.mark.parametrize("pattern", ["*/control", "*/log/*", "*/segments/L*"])
def test_damaged_object_is_an_error_that_names_it(laptop, pattern):
    shutil.copytree(SAMPLE, laptop.dir, dirs_exist_ok=True)
    path = min((laptop.dir / "graft-remote").glob(pattern))
    flip(path, -1)

    result = laptop.cli("inspect", path)

    assert result.returncode == 1
    assert str(path) in result.stderr
    assert "checksum" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["missing"], "No such file"),
        (["notes.txt"], "not a Graft object"),
        (["huge"], "too large"),
        (["/dev/zero"], "not a file"),
        (["names/other.db", "--remote", SAMPLE / "graft-remote"], "has no object"),
        (["../key", "--remote", SAMPLE / "graft-remote"], "not a key"),
    ],
)
def test_anything_else_is_refused(laptop, arguments, cause):
    (laptop.dir / "notes.txt").write_text("hello")
    with (laptop.dir / "huge").open("wb") as huge:
        huge.truncate(2 << 30)

    result = laptop.cli("inspect", *arguments)

    assert (result.returncode, result.stdout) == (1, "")
    assert cause in result.stderr
