"""`litestream.yml`: each setting is honoured, named or refused."""

import json

import pytest

from harness import SECRET_KEY, wait_until
from harness.replicator import query

FORMS = {
    "url": "dbs:\n  - path: app.db\n    replica:\n      url: s3://graft/tenant?endpoint=$LAB\n",
    "fields": """
dbs:
  - path: sqlite://app.db
    replicas:
      - {type: s3, bucket: graft, path: /tenant/, endpoint: "${LAB}", force-path-style: true}
""",
    "defaults": """
bucket: graft
endpoint: $LAB
sync-interval: 10s
dbs: [{path: ~/../work/app.db, replica: {type: s3, path: tenant}}]
""",
    "anchors": """
x-store: &store {type: s3, bucket: graft, endpoint: "$LAB", path: elsewhere}
dbs:
  - path: ./app.db
    replica: {<<: *store, path: tenant}
""",
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_a_replica_leads_to_the_same_place(site, lab, dead_endpoint, form):
    site.app().sql("INSERT INTO t VALUES (1)")
    site.machine.env |= {"LAB": lab.url, "AWS_ENDPOINT_URL": dead_endpoint}
    site.configure(FORMS[form])
    result = site.run("replicate", "-once")
    assert (result.returncode, result.stderr) == (0, "")
    assert site.is_replicated()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_is_read(site, encoding):
    text = "dbs:\r\n  - path: café.db\r\n    replica:\r\n      path: $x\r\n"
    (site.dir / "saved.yml").write_bytes(text.encode(encoding))
    listed = site.ok("databases", "-no-expand-env", "-config", "saved.yml")
    assert f"{site.dir}/café.db  file" in listed


def test_keys_come_from_the_replica_the_file_aws_or_litestream_in_that_order(site, lab):
    def signers(top, own):
        url = site.url.replace("tenant", "{}")
        site.configure(
            f"{top}\ndbs:\n- {{path: a.db, replica: {{url: '{url.format('a')}', {own}}}}}\n"
            f"- {{path: b.db, replica: {{url: '{url.format('b')}'}}}}"
        )
        lab.requests.clear()
        site.ok("replicate", "-once")
        return sorted({(sent.key[0], sent.access_key, sent.session_token) for sent in lab.requests})

    env = site.machine.env
    for name in ("a.db", "b.db"):
        site.app(name)
    env |= {"LITESTREAM_ACCESS_KEY_ID": "ls", "LITESTREAM_SECRET_ACCESS_KEY": SECRET_KEY}
    env["AWS_SESSION_TOKEN"] = "token"
    own = f"access-key-id: 0123, secret-access-key: {SECRET_KEY}"
    assert signers("access-key-id: top", own) == [("a", "0123", None), ("b", "top", None)]
    assert signers("", own) == [("a", "0123", None), ("b", "test", "token")]
    del env["AWS_ACCESS_KEY_ID"], env["AWS_SECRET_ACCESS_KEY"], env["AWS_SESSION_TOKEN"]
    assert signers("", "") == [("a", "ls", None), ("b", "ls", None)]
    state = [path for path in site.dir.glob(".*/**/*") if path.is_file()]
    assert state
    assert not any(SECRET_KEY.encode() in path.read_bytes() for path in state)


def test_each_setting_that_has_no_effect_is_named_with_its_line(site):
    site.configure("""\
mcp-addr: ":9090"
levels: [{interval: 5m}]
snapshot: {interval: 1h, retention: 24h}
logging: {level: error, colour: true}
dbs:
  - path: app.db
    montor-interval: 1s
    replica:
      path: copy$UNSET
      validation-interval: 6h
""")
    warnings = site.run("databases").stderr.splitlines()
    expected = [
        "1: `mcp-addr`",
        "2: `levels`",
        "3: `interval`",
        "4: `colour`",
        "7: `montor-interval`",
    ]
    expected += ["9: a variable is not set", "10: `validation-interval`"]
    assert len(warnings) == len(expected)
    assert all(f"line {text}" in line for text, line in zip(expected, warnings, strict=True))


@pytest.mark.parametrize(
    ("entry", "complaint"),
    [
        ("replica: {path: r, age: {identities: [hush]}}", "`age` asks for encryption"),
        ("replica: {url: 's3://b/p', sse-customer-key: hush}", "not 32 bytes in base64"),
        ("replica: {url: 'gs://b/p?sseKmsKeyId=hush'}", "`sse-kms-key-id` asks"),
        ("replica: {url: 'sftp://me:hush@host/p'}", "is sftp"),
        ("replica: {type: nats, password: hush}", "is nats"),
        ("replica: {url: 's3://b/p', path: q}", "`path` cannot be given as well"),
        ("replica: {url: 's3://$UNSET/p'}", "names no bucket"),
        ("replicas: [{path: a}, {path: b}]", "several replicas"),
        ("replica: {path: r, sync-interval: hush}", "`sync-interval` must be a duration"),
        ("replica: ", "has no `replica`"),
        ("replica: {path: r}}, {path: b.db, replica: {path: r}", "the same replica"),
    ],
)
def test_a_doubt_about_encryption_or_the_destination_is_an_error(site, entry, complaint):
    site.configure(f"# One database.\ndbs: [{{path: app.db, {entry}}}]")
    result = site.run("databases")
    assert result.returncode == 1
    assert "litestream.yml: line 2: " in result.stderr
    assert complaint in result.stderr
    assert "hush" not in result.stderr


@pytest.mark.parametrize(
    ("entry", "warning"),
    [
        ("replica: {url: 's3://b/p', endpont: hush}", "`endpont` has no effect"),
        ("replica: {url: 's3://b/p', secret-access-key:hush: x}", "`secret-access-key` has no"),
        ("replica: {bucket: b, path: p}", "not a setting of a replica of type file"),
        ("replica: {url: 's3://key:hush@b/p'}", "has credentials in it"),
        ("replica: {url: 's3://b/p'}, endpoint: hush", "it belongs under `replica`"),
        ("replica: {path: r, retention: 10}", "it needs a unit"),
        ("replica: {path: hush, path: r}", "it is given again"),
    ],
)
def test_a_slip_that_litestream_passes_over_is_named(site, entry, warning):
    site.configure(f"# One database.\ndbs: [{{path: app.db, {entry}}}]")
    result = site.run("databases")
    assert (result.returncode, "line 2: " in result.stderr) == (0, True)
    assert warning in result.stderr
    assert "hush" not in result.stderr


def test_switching_retention_off_warns_of_lifecycle_rules(site):
    site.app()
    entry = f"dbs: [{{path: app.db, replica: {{url: '{site.url}'}}}}]"
    site.configure(f"logging: {{level: error}}\nretention: {{enabled: false}}\n{entry}")
    assert "destroys the backup" in site.run("replicate", "-once").stderr


@pytest.mark.parametrize(
    ("top", "own", "other", "kept"),
    [("", "1ms", "", False), ("", "", "1ms", False), ("1ms", "2160h", "", True)],
)
def test_the_longest_retention_of_the_file_or_any_database_counts(site, top, own, other, kept):
    entries = [
        f"- {{path: {name}, snapshot: {{retention: {period}}}, replica: {{path: r/{name}}}}}"
        for name, period in [("app.db", own), ("other.db", other)]
    ]
    site.configure("\n".join([f"snapshot: {{retention: {top}}}", "dbs:", *entries]))
    app, _ = site.app(), site.app("other.db")
    for _ in range(3):
        app.sql("INSERT INTO t VALUES (1)")
        site.ok("replicate", "-once", "-force-snapshot", "-enforce-retention")
    assert (site.run("restore", "-at", 1, "-o", "old.db", "app.db").returncode == 0) == kept


@pytest.mark.parametrize(
    ("top", "own", "kept"),
    [
        ("", "", True),
        ("snapshot: {retention: 1ms}", "", False),
        ("", "retention: 1ms", False),
        ("snapshot: {retention: 1ms}\nretention: {enabled: false}", "", True),
        ("retention: {enabled: false}", "retention: 1ms", True),
    ],
)
def test_retention_decides_how_much_history_is_kept(site, top, own, kept):
    site.configure(f"{top}\ndbs: [{{path: app.db, replica: {{url: '{site.url}', {own}}}}}]")
    app = site.app()
    for _ in range(3):
        app.sql("INSERT INTO t VALUES (1)")
        site.ok("replicate", "-once", "-force-snapshot", "-enforce-retention")
    assert (site.run("restore", "-at", 1, "-o", "old.db", "app.db").returncode == 0) == kept
    assert site.is_replicated()


def test_exec_logging_meta_path_and_restoring_can_be_set_in_the_file(site):
    site.app().exit()
    site.configure(f"""
exec: test -s app.db
logging: {{type: json, stderr: true}}
dbs:
  - {{path: app.db, meta-path: meta, restore-if-db-not-exists: true, replica: {{url: {site.url}}}}}
""")
    site.ok("replicate")
    site.path.unlink()
    result = site.run("replicate")
    assert (result.returncode, result.stdout) == (0, "")
    assert "restored version 1" in json.loads(result.stderr.splitlines()[0])["msg"]
    assert sorted(path.name for path in site.dir.iterdir()) == ["app.db", "litestream.yml", "meta"]


@pytest.mark.parametrize("recursive", [True, False])
def test_each_database_in_a_directory_gets_a_replica_of_its_own(site, recursive):
    (site.dir / "tenants" / "eu").mkdir(parents=True)
    for name in ("a.db", "eu/a.db", "b.sqlite"):
        query(site.dir / "tenants" / name, f"CREATE TABLE t AS SELECT '{name}'")
    (site.dir / "tenants" / "notes.db").write_text("not a database")
    site.configure(
        f"dbs: [{{dir: tenants, pattern: '*.db', recursive: {recursive}, "
        f"replica: {{url: '{site.url}'}}}}]"
    )
    names = ["a.db", "eu/a.db"] if recursive else ["a.db"]
    listed = json.loads(site.ok("databases", "-json"))
    assert [row["path"] for row in listed] == [f"{site.dir}/tenants/{name}" for name in names]
    site.ok("replicate", "-once")
    for name in names:
        assert query(site.restore(url=f"{site.url}/{name}"), "SELECT * FROM t") == [(name,)]
    (site.dir / "tenants" / "a.db").unlink()
    site.ok("restore", "tenants/a.db")
    assert query(site.dir / "tenants" / "a.db", "SELECT * FROM t") == [("a.db",)]


def test_restoring_a_whole_directory_is_named_as_having_no_effect(site):
    site.app()
    site.configure(f"dbs: [{{dir: ., pattern: '*.db', replica: {{url: '{site.url}'}}}}]")
    assert "no effect on a `dir`" in site.ok("replicate", "-once", "-restore-if-db-not-exists")


def test_a_watched_directory_gains_and_loses_databases(site):
    site.configure(
        "dbs: [{dir: tenants, pattern: '*', recursive: true, watch: true, "
        f"replica: {{url: '{site.url}', sync-interval: 50ms}}}}]"
    )
    with site.start("-log-level", "debug") as daemon:
        (site.dir / "tenants").mkdir()
        for count, name in enumerate(["a", "b"], 1):
            app = site.app(f"tenants/{name}")
            wait_until(lambda n=count: daemon.log().count("pushed version 1") == n, "it is found")
        for path in (site.dir / "tenants").glob("a*"):
            path.unlink()
        daemon.wait_for("the replica is at version")
        # Searching must not have dropped the locks that keep the last connection from tidying up.
        app.sql("INSERT INTO t VALUES (1)")
        app.exit()
        assert (site.dir / "tenants" / "b-shm").exists()
        assert daemon.stop() == 0
    assert query(site.restore(url=f"{site.url}/b"), "SELECT x FROM t") == [(1,)]
