"""What particular stores need, and `doctor --thorough` on each that can be installed."""

import base64
import json
import time
from hashlib import sha256

import pytest

from harness import Remote, SqlError, with_remote
from harness.s3lab import Blob, error

TRIALS = ["listing", "ranges", "push", "cold read", "fork", "collection", "cleaning up"]


def thorough(machine, url):
    result = machine.cli("--json", "doctor", "--thorough", url)
    report = json.loads(result.stdout)
    assert result.returncode == (0 if report["ok"] else 1)
    return {check["name"]: check for check in report["checks"]}


def failed(checks):
    return {name: check["detail"] for name, check in checks.items() if check["result"] == "failed"}


@with_remote("directory", "lab", "gcs", "seaweed", "minio", "azurite")
def test_a_sound_store_passes_every_trial(laptop, remote):
    checks = thorough(laptop, remote.url if "://" in remote.url else f"file://{remote.url}")
    assert failed(checks) == {}
    assert {*TRIALS, "racing creates"} <= checks.keys()


@with_remote("garage", "rclone")
def test_a_store_without_conditional_writes_passes_only_with_them_off(laptop, remote):
    failures = failed(thorough(laptop, remote.url))
    assert "conditional=off" in failures["conditional writes"]
    assert "creates of one key succeeded" in failures["racing creates"]

    checks = thorough(laptop, f"{remote.url}?conditional=off")
    assert failed(checks) == {}
    assert set(TRIALS) <= checks.keys()
    assert checks["conditional writes"]["result"] == "warning"


def test_the_trials_leave_the_remote_as_it_was(pushed, laptop, lab, remote):
    before = lab.keys()
    assert failed(thorough(laptop, "app.db")) == {}
    assert lab.keys() == before
    assert all(sent.key.startswith("tenant/") for sent in lab.requests)


def test_the_trials_find_a_store_that_ignores_ranges_or_lists_late(laptop, lab, remote):
    def judge(verb, key, headers):
        if verb == "LIST" and "listed" in key:
            return 200, {}, b"<ListBucketResult></ListBucketResult>"
        if verb == "GET" and "ranges/" in key:
            return 206, {"Content-Range": "bytes 0-0/4000"}, b"x"
        return None

    lab.judge = judge
    assert failed(thorough(laptop, remote.url)).keys() == {"listing", "ranges"}


def test_a_buckets_region_is_taken_from_its_refusal(db, lab, assert_replicates):
    def judge(verb, key, headers):
        if "/ap-south-1/" not in headers["authorization"]:
            return 301, {"x-amz-bucket-region": "ap-south-1"}, b""
        return None

    lab.judge = judge
    db.sql("CREATE TABLE t(x)")
    assert_replicates(db)
    # Once for each of the two machines.
    assert sum(sent.status == 301 for sent in lab.requests) <= 4


def test_a_bucket_with_object_lock_gets_a_checksum(db, lab, assert_replicates):
    complaint = "Content-MD5 OR x-amz-checksum- HTTP header is required for Put Object requests"

    def judge(verb, key, headers):
        if verb == "PUT" and "x-amz-checksum-sha256" not in headers:
            return 400, {}, f"<Code>InvalidRequest</Code><Message>{complaint}</Message>".encode()
        return None

    lab.judge = judge
    db.fill(1)
    assert_replicates(db)
    stored = [sent for sent in lab.requests if sent.verb == "PUT" and sent.status == 200]
    assert len(stored) > 3
    for sent in (sent for sent in stored if f"graft/{sent.key}" in lab.blobs):
        digest = sha256(lab.blobs[f"graft/{sent.key}"].body).digest()
        assert sent.headers["x-amz-checksum-sha256"] == base64.b64encode(digest).decode()


def test_a_store_that_takes_one_write_a_second_to_a_key_is_waited_for(laptop, lab, server):
    tried = {}

    def judge(verb, key, headers):
        if verb != "PUT":
            return None
        # The strictest reading: even a write that is refused counts.
        last, tried[key] = tried.get(key, 0), time.monotonic()
        return error(429, "TooManyRequests") if tried[key] - last < 1 else None

    lab.judge = judge
    laptop.shell_sql("CREATE TABLE t(x); INSERT INTO t VALUES (1);", sync="auto")
    assert server.connect().column("SELECT x FROM t") == [1]
    assert sum(sent.status == 429 for sent in lab.requests) == 1


def through_the_lab(machine, lab):
    """Makes the lab the machine's HTTP proxy, so that no host's name is ever looked up."""
    machine.env |= {"HTTP_PROXY": lab.url, "ALL_PROXY": lab.url}


@pytest.mark.parametrize(("host", "asks"), [("t3.storage.dev", True), ("store.invalid", False)])
def test_only_tigris_is_asked_to_be_consistent(laptop, lab, host, asks):
    through_the_lab(laptop, lab)
    laptop.env["AWS_ENDPOINT_URL"] = f"http://{host}"
    laptop.connect().publish("CREATE TABLE t(x)")
    sent = {(sent.headers["host"], "x-tigris-consistent" in sent.headers) for sent in lab.requests}
    assert sent == {(host, asks)}


def test_a_profiles_services_section_gives_the_endpoint(laptop, lab, dead_endpoint):
    del laptop.env["AWS_ENDPOINT_URL"]
    laptop.env |= {"ALL_PROXY": dead_endpoint, "NO_PROXY": "127.0.0.1"}
    (laptop.home / ".aws").mkdir()
    config = f"""
[default]
services = mine
endpoint_url = {dead_endpoint}

[services mine]
dynamodb =
  endpoint_url = {dead_endpoint}
s3 =
  addressing_style = path
  endpoint_url = {lab.url}
sqs =
  endpoint_url = {dead_endpoint}
"""
    (laptop.home / ".aws" / "config").write_text(config)
    assert laptop.connect().publish("CREATE TABLE t(x)") == 1

    (laptop.home / ".aws" / "config").write_text(config.replace("= mine", "= typo"))
    assert "no section [services typo]" in laptop.cli("ls", "s3://graft/tenant").stderr


def test_azures_endpoint_suffix_chooses_the_host(laptop, lab):
    through_the_lab(laptop, lab)
    laptop.env["AZURE_STORAGE_CONNECTION_STRING"] = (
        "DefaultEndpointsProtocol=http;AccountName=me;AccountKey=AAAA;EndpointSuffix=cloud.invalid"
    )
    laptop.cli("--timeout=1s", "ls", "az://graft/tenant")
    assert {sent.headers["host"] for sent in lab.requests} == {"me.blob.cloud.invalid"}


def test_an_unsupported_kind_of_credential_is_named(laptop, dead_endpoint):
    (laptop.home / "google.json").write_text('{"type": "external_account"}')
    laptop.env["GOOGLE_APPLICATION_CREDENTIALS"] = str(laptop.home / "google.json")
    laptop.env["AZURE_CLIENT_CERTIFICATE_PATH"] = "client.pem"
    for url, kind in [("gs://b", "external_account"), ("az://me@c", "a certificate")]:
        assert kind in laptop.cli("ls", f"{url}?endpoint={dead_endpoint}").stderr


def test_a_directory_without_hard_links_still_decides_between_writers(laptop, server, remote):
    laptop.preload("no_links")
    server.preload("no_links")
    first = laptop.connect()
    first.publish("CREATE TABLE t(x)")
    second = server.connect()
    second.sql("INSERT INTO t VALUES (2)")
    first.publish("INSERT INTO t VALUES (1)")
    with pytest.raises(SqlError, match="diverged"):
        second.push()
    assert failed(thorough(laptop, remote.url)) == {}


@pytest.mark.parametrize("key", ["/odd", "./odd", "a//odd", "../odd"])
def test_another_programs_odd_key_does_not_hinder_a_new_volume(lab, new_machine, key):
    lab.blobs[f"graft/{key}"] = lab.blobs[f"graft/a/{key}"] = Blob(b"")
    for url in ("s3://graft", "s3://graft/a"):
        machine = new_machine(Remote(url, {"AWS_ENDPOINT_URL": lab.url}))
        assert machine.connect().publish("CREATE TABLE t(x)") == 1
        assert machine.cli("health", url).returncode == 0
