"""The same configuration, through both programs: where each stores, and what each accepts."""

import base64
import json
import uuid

import pytest

from harness import with_remote
from harness.azurite import ACCOUNT, ACCOUNT_KEY
from harness.replicator import GRAFT, LITESTREAM, query
from harness.s3lab import error

PATHS = ["x", "x/", "/x", "./x", "a//x", "a/../x", "../x", ".", "/", "", "/a b&c'é%20+"]
URLS = ["s3://graft", "s3://graft/", "s3://graft//x/", "s3://graft/./y/../x#f", "s3://k:s@graft/x"]


def assert_switches(site):
    """Graft restores what Litestream stored, and then continues it."""
    site.app().sql("INSERT INTO t VALUES ('precious')")
    site.ok("replicate", "-once", program=LITESTREAM)
    site.machine.kill()
    for path in site.dir.glob("app.db*"):
        path.unlink()
    add = """sqlite3 -cmd '.timeout 9000' app.db "INSERT INTO t VALUES ('later')" """
    site.ok("replicate", "-restore-if-db-not-exists", "-exec", add)
    site.ok("restore", "-o", "check.db", "app.db")
    assert query(site.dir / "check.db", "SELECT x FROM t") == [("precious",), ("later",)]


def configure(site, database="path: app.db", **replica):
    where = {"endpoint": site.machine.env["AWS_ENDPOINT_URL"], "region": "us-east-1"}
    site.configure(f"dbs: [{{{database}, replica: {json.dumps(where | replica)}}}]")


@pytest.mark.parametrize("path", PATHS)
def test_a_backup_is_found_under_an_s3_path_as_it_was_typed(site, lab, path):
    configure(site, type="s3", bucket="graft", path=path)
    assert_switches(site)
    assert lab.keys(f"graft/{path}/0000/")


@pytest.mark.parametrize("url", URLS)
def test_a_backup_is_found_under_any_url(site, lab, url):
    configure(site, url=url)
    assert_switches(site)


@with_remote("garage", "seaweed")
@pytest.mark.parametrize("path", ["{}/", "/{} é", "./{}", "a/../{}"])
def test_an_odd_key_is_signed_as_a_real_server_expects(site, remote, path, request):
    configure(
        site, type="s3", bucket="graft", path=path.format(uuid.uuid4().hex), conditional="off"
    )
    site.app()
    if site.run("replicate", "-once", program=LITESTREAM).returncode == 0:
        assert_switches(site)
    else:
        # Litestream cannot store there, so there is no backup, and that is no error.
        assert "seaweed" in request.node.name
        site.ok("restore", "-if-replica-exists", "-o", "none.db", "app.db")
        assert not (site.dir / "none.db").exists()


@with_remote("minio")
def test_a_store_that_allows_no_odd_keys_has_no_backup_under_one(site):
    configure(site, type="s3", bucket="graft", path=f"./{uuid.uuid4().hex}")
    site.app()
    site.ok("replicate", "-once")
    site.ok("restore", "-o", "check.db", "app.db")


@with_remote("azurite")
def test_a_backup_is_found_under_a_leading_slash_in_azure(site, azurite):
    account = {"account-name": ACCOUNT, "account-key": ACCOUNT_KEY}
    replica = {"type": "abs", "bucket": "graft", "endpoint": azurite.url, **account}
    replica["path"] = f"/{uuid.uuid4().hex}"
    site.configure(f"dbs: [{{path: app.db, replica: {json.dumps(replica)}}}]")
    assert_switches(site)


@pytest.mark.parametrize("name", ["a b", "é%41", "a%20b", "x/../y#z"])
def test_a_backup_is_found_in_the_folder_that_litestream_makes_of_a_url(site, name):
    site.configure(
        f"dbs: [{{path: app.db, replica: {{url: 'file://{site.machine.home}/{name}'}}}}]"
    )
    assert_switches(site)


@pytest.mark.parametrize("path", ["/x", "./x/", ""])
def test_the_backups_of_a_directory_are_found(site, lab, path):
    configure(site, "dir: ., pattern: '*.db'", type="s3", bucket="graft", path=path)
    site.app().sql("INSERT INTO t VALUES (1)")
    site.ok("replicate", "-once", program=LITESTREAM)
    site.ok("restore", "-o", "check", "app.db")
    assert query(site.dir / "check", "SELECT x FROM t") == [(1,)]


def test_a_new_file_does_not_bury_a_backup_under_an_odd_key(site, other_site, lab):
    for each in (site, other_site):
        configure(each, type="s3", bucket="graft", path="./x")
        each.app()
    site.ok("replicate", "-once", program=LITESTREAM)
    assert other_site.run("replicate", "-once").returncode == 3


def test_a_hash_in_a_url_is_part_of_grafts_prefix(site, lab):
    configure(site, url="s3://graft/app#1")
    assert_switches(site)
    assert lab.keys("graft/app/0000/")
    assert lab.keys("graft/app#1/names/")


@pytest.mark.parametrize(
    ("status", "code"),
    [(403, "SignatureDoesNotMatch"), (403, "AccessDenied"), (400, "ExpiredToken")],
)
def test_an_odd_prefix_that_cannot_be_listed_is_not_taken_for_empty(site, lab, status, code):
    configure(site, type="s3", bucket="graft", path="/x")
    refusal = error(status, code)
    lab.judge = lambda verb, key, headers: refusal if key.startswith("/x") else None
    assert site.run("restore", "-if-replica-exists", "app.db").returncode == 1


ACCEPTED = [
    "logging: {type: pretty, level: LOUD, source: true}\ndbs: [{path: a.db, replica: {path: r}}]",
    "dbs: [{path: b.db, path: a.db, replica: {path: r}}]\n---\nlater: 1",
    "dbs: [{path: a.db, replica: {type: gs, url: 's3://b/p', bogus: 1, age: {}}}]",
    "dbs: [{path: a.db, region: r, pattern: x, monitor-interval: 0s, replica: {path: r}}]",
    "dbs: [{path: a.db, truncate-page-n: -1, min-checkpoint-page-count: 0x10, replica: {path: r}}]",
    "dbs: [{path: a.db, replica: {bucket: b, path: p, sync-interval: 10, retention: 0s}}]",
    "dbs: [{path: a.db, snapshot: {interval: 1h30m, retention: 2160h}, replica: {path: r}}]",
    "dbs: [{path: a.db, replica: {url: 's3://b.s3.eu-west-1.amazonaws.com/db?unknown=1'}}]",
    "dbs: [{path: a.db, replica: {url: 's3://b.minio.lan:9000/db', storage-class: STANDARD_IA}}]",
    "dbs: [{path: a.db, replica: {url: 's3://arn:aws:s3:us-east-2:123456789012:accesspoint/a/b'}}]",
    "dbs: [{path: a.db, replica: {url: 'file:relative'}}]",
    "dbs: [{path: a.db, replica: {url: 'gs://b/p'}}, {path: b.db, replica: {url: 'abs://a@c/p'}}]",
    "sse-kms-key-id: k\npart-size: 5MB\ndbs: [{path: a.db, replicas: [{url: 's3://b/p'}]}]",
    "socket: {enabled: true, permissions: 0660}\naddr: ':9090'\ndbs: []",
]
REFUSED = [
    "dbs: [{path: a.db, replica: {url: 's3://b/p', path: q}}]",
    "dbs: [{path: a.db, replica: {path: r}}, {path: a.db, replica: {path: s}}]",
    "dbs: [{path: a.db, replica: {path: r}, replicas: [{path: q}]}]",
    "dbs: [{path: a.db, replica: {path: r, age: {identities: [x]}}}]",
    "dbs: [{path: a.db, replica: {path: r, sync-interval: soon}}]",
    "heartbeat-url: ftp://host/x\ndbs: [{path: a.db, replica: {path: r}}]",
    "socket: true\ndbs: [{path: a.db, replica: {path: r}}]",
]


@pytest.mark.parametrize("text", ACCEPTED + REFUSED)
def test_both_programs_accept_and_refuse_the_same(site, text):
    site.configure(text)
    ours, theirs = (site.run("databases", "-json", program=each) for each in (GRAFT, LITESTREAM))
    assert ours.returncode == theirs.returncode == (text in REFUSED), ours.stderr + theirs.stderr
    if text in ACCEPTED:
        assert json.loads(ours.stdout) == json.loads(theirs.stdout)


@pytest.mark.parametrize("kind", ["kms", "customer"])
def test_both_programs_ask_for_the_same_encryption(site, lab, kind):
    (site.dir / "key").write_text(base64.b64encode(bytes(32)).decode() + "\n")
    setting = {"sse-kms-key-id": "mine"} if kind == "kms" else {"sse-customer-key-path": "key"}
    configure(site, url="s3://graft/x", **setting)
    site.app()

    def asked(program):
        lab.requests.clear()
        site.ok("replicate", "-once", program=program)
        puts = (sent.headers.items() for sent in lab.requests if sent.verb == "PUT")
        return {frozenset(pair for pair in pairs if "encryption" in pair[0]) for pairs in puts}

    [theirs], [ours] = asked(LITESTREAM), asked(GRAFT)
    assert ours == theirs != frozenset()
