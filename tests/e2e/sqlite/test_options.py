"""Where options come from: the URI, else the environment, else graft.toml."""

import codecs
from pathlib import Path

import pytest

from harness import SqlError


@pytest.fixture
def laptop(laptop):
    del laptop.options["remote"]
    return laptop


def write_config(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def remote_used(machine, path="app.db", **options):
    """The directory that a push lands in, relative to the machine's working directory."""
    db = machine.connect(path, **options)
    db.sql("CREATE TABLE t(x)")
    db.push()
    [name] = machine.dir.rglob(f"names/{Path(path).name}")
    return str(name.parent.parent.relative_to(machine.dir))


def test_default_remote_is_a_directory_beside_the_database(laptop):
    (laptop.dir / "data").mkdir()
    assert remote_used(laptop, "data/app.db") == "data/graft-remote"


def test_uri_beats_environment_beats_file(laptop):
    write_config(laptop.dir / "graft.toml", 'remote = "from-file"')
    assert remote_used(laptop, "a.db") == "from-file"
    laptop.env["GRAFT_REMOTE"] = "from-env"
    assert remote_used(laptop, "b.db") == "from-env"
    assert remote_used(laptop, "c.db", remote="from-uri") == "from-uri"


def test_named_config_beats_neighbour_beats_user_config(laptop):
    for place in ("user", "neighbour", "named"):
        (laptop.dir / place).mkdir()
    write_config(laptop.home / ".config/graft/graft.toml", f'remote = "{laptop.dir}/user"')
    assert remote_used(laptop, "a.db") == "user"
    write_config(laptop.dir / "graft.toml", 'remote = "neighbour"')
    assert remote_used(laptop, "b.db") == "neighbour"
    write_config(laptop.home / "other.toml", f'remote = "{laptop.dir}/named"')
    laptop.env["GRAFT_CONFIG"] = str(laptop.home / "other.toml")
    assert remote_used(laptop, "c.db") == "named"


def test_table_for_a_database_beats_global_keys(laptop):
    write_config(
        laptop.dir / "graft.toml",
        f"""remote = "global"
        ["a.db"]
        remote = "by-name"
        ["{laptop.dir}/b.db"]
        remote = "by-path"
        """,
    )
    process = laptop.spawn()
    used = [remote_used(laptop, name, process=process) for name in ("a.db", "b.db", "c.db")]
    assert used == ["by-name", "by-path", "global"]


def test_relative_remote_starts_at_the_working_directory_or_the_config_file(laptop):
    write_config(laptop.dir / "data/graft.toml", 'remote = "store"')
    assert remote_used(laptop, "data/a.db") == "data/store"
    assert remote_used(laptop, "data/b.db", remote="store") == "store"


def test_file_url_is_a_directory(laptop):
    assert remote_used(laptop, remote=(laptop.dir / "my store").as_uri()) == "my store"


def test_endpoint_in_the_remote_beats_the_environment(laptop, lab, dead_endpoint):
    laptop.env["AWS_ENDPOINT_URL"] = dead_endpoint
    db = laptop.connect(remote=f"s3://graft/a/b?endpoint={lab.url}&region=eu-west-1")
    db.sql("CREATE TABLE t(x)")
    db.push()

    assert lab.keys("/names/") == ["graft/a/b/names/app.db"]
    assert lab.keys("graft/a/b/") == lab.keys()


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
    ],
    ids=["crlf", "utf-8-bom", "utf-16-le", "utf-16-be"],
)
def test_config_saved_by_a_windows_editor_is_read(laptop, mark, encoding):
    text = '# Settings\r\nremote = "dépôt"\r\ntimeout = "5s"\r\n'
    (laptop.dir / "graft.toml").write_bytes(mark + text.encode(encoding))
    assert remote_used(laptop) == "dépôt"


@pytest.mark.parametrize("text", ['remtoe = "x"', '["app.db"]\nremtoe = "x"'])
def test_misspelt_key_is_named(laptop, text):
    write_config(laptop.dir / "graft.toml", text)
    with pytest.raises(SqlError, match="remtoe"):
        laptop.connect()


def test_named_config_that_is_missing_is_an_error(laptop):
    laptop.env["GRAFT_CONFIG"] = "absent.toml"
    with pytest.raises(SqlError, match=r"absent\.toml"):
        laptop.connect()


@pytest.mark.parametrize("source", ["uri", "environment", "file"])
@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("remote", "gopher://127.0.0.1/x"),
        ("sync", "sometimes"),
        ("handover", "maybe"),
        ("on_diverge", "ignore"),
        ("interval", "-1s"),
        ("max_lag", "soon"),
        ("retain", "%s%n"),
        ("cache_limit", "20 parsecs"),
        ("timeout", "99999999999999999999999d"),
    ],
)
def test_bad_value_is_named_and_creates_nothing(laptop, source, option, value):
    del laptop.options["sync"]
    if source == "uri":
        laptop.options[option] = value
    elif source == "environment":
        laptop.env[f"GRAFT_{option.upper()}"] = value
    else:
        write_config(laptop.dir / "graft.toml", f'{option} = "{value}"')

    with pytest.raises(SqlError, match=f"(?i){option}"):
        laptop.connect()
    assert not (laptop.dir / "app.db").exists()


def test_documented_spellings_are_accepted(laptop):
    options = {"interval": "1s", "retain": "forever", "cache_limit": "20MB", "timeout": "30s"}
    assert remote_used(laptop, "a.db", **options) == "graft-remote"
    assert remote_used(laptop, "b.db", retain="7d", max_lag="0", sync="commit") == "graft-remote"
