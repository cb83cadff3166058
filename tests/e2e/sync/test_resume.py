"""A push or a checkpoint that is interrupted is taken up where it stopped."""

import itertools

import pytest

from harness import MB, SqlError, with_remote

KEY = "ab" * 32


def allow_segments(lab, count):
    """Lets that many more uploads through, and refuses the rest."""
    numbers = itertools.count()
    lab.fault = lambda verb, key: (
        "400" if verb == "PUT" and "/segments/" in key and next(numbers) >= count else None
    )


def fail_to_push(db, lab, segments):
    allow_segments(lab, segments)
    with pytest.raises(SqlError, match="KMS"):
        db.push()
    lab.settle()
    lab.heal()


def refuse_commits(lab):
    lab.fault = lambda verb, key: "400" if verb == "PUT" and "/log/" in key else None


@with_remote("lab", "proxy-writer")
@pytest.mark.parametrize("is_encrypted", [False, True], ids=["plain", "encrypted"])
def test_only_the_pages_that_changed_since_are_sent_again(laptop, server, lab, is_encrypted):
    for machine in (laptop, server) if is_encrypted else ():
        machine.env["GRAFT_KEY"] = KEY
    db = laptop.connect()
    db.publish("CREATE TABLE t(x)")
    db.fill(30)
    refuse_commits(lab)
    with pytest.raises(SqlError):
        db.push()
    db.kill()
    lab.heal()
    db = laptop.connect()
    db.sql("UPDATE blobs SET data = randomblob(1000) WHERE id % 500 = 0")
    lab.take_counts()

    db.push()

    assert lab.take_counts()["bytes_up"] < 1 * MB
    replica = server.connect()
    assert replica.digest() == db.digest()
    # This reads from the cache, which must not have taken an outdated copy from a reused frame.
    assert server.connect().digest() == db.digest()
    assert replica.graft("verify")["ok"]


def test_segments_that_are_outdated_or_gone_are_replaced_and_deleted(pushed, server, lab):
    pushed.fill(30)
    refuse_commits(lab)
    with pytest.raises(SqlError):
        pushed.push()
    lab.heal()
    pushed.sql("UPDATE blobs SET data = randomblob(1000) WHERE id < 15000")
    del lab.blobs[max(lab.keys("/segments/"), key=lambda key: lab.blobs[key].modified)]

    pushed.push()

    assert server.connect().digest() == pushed.digest()
    assert lab.stored_bytes() < 34 * MB
    assert pushed.graft("gc", "dry-run")["deleted_objects"] == 0


def test_a_damaged_list_of_uploads_only_costs_sending_them_again(pushed, laptop, server, lab):
    pushed.fill(20)
    fail_to_push(pushed, lab, segments=2)
    uploads = laptop.dir / "app.db-graft" / "uploads"
    damaged = bytearray(uploads.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    uploads.write_bytes(damaged)

    pushed.push()

    assert server.connect().digest() == pushed.digest()
    assert not uploads.exists()


def test_a_job_that_exits_before_one_segment_is_sent_still_gets_there(pushed, laptop, server, lab):
    pushed.fill(6)
    pushed.kill()
    lab.uplink_bytes_per_second = 3 * MB

    for _ in range(20):
        job = laptop.connect(sync="auto", timeout="1s")
        job.sql("INSERT INTO t VALUES (2)")
        job.exit()
        if laptop.graft("status", "app.db")["unpushed"] == 0:
            break

    assert server.connect().digest() == laptop.connect().digest()
    assert lab.stored_bytes() < 8 * MB


def test_a_checkpoint_resumes_too(db, server, lab):
    db.fill(24)
    db.push()
    db.publish("UPDATE blobs SET data = randomblob(1000) WHERE id % 40 < 24")
    lab.fault = lambda verb, key: "400" if verb == "PUT" and "/checkpoints/" in key else None
    with pytest.raises(SqlError):
        db.graft("checkpoint")
    lab.heal()
    assert lab.keys("/segments/C")
    lab.take_counts()

    db.graft("checkpoint")

    assert lab.take_counts()["bytes_up"] < 1 * MB
    assert server.connect().digest() == db.digest()
