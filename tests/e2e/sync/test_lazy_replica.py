"""A replica downloads what its queries touch, and little else."""

import time
from collections import Counter

from harness import KB, MB


def test_replica_of_200_mb_answers_a_lookup_from_under_1_mb_and_is_exact(db, laptop, server, lab):
    plain = laptop.connect_plain()
    plain.fill(200)
    db.fill(200)
    db.push()
    lookup = "SELECT data FROM blobs WHERE id = 123456"

    lab.take_counts()
    replica = server.connect()
    assert replica.value(lookup) == plain.value(lookup)
    assert lab.take_counts()["bytes_down"] < 1 * MB

    assert replica.is_intact()
    assert replica.graft("export", "exported.db")["bytes"] > 200 * MB
    expected = laptop.shell(".open plain.db\n.sha3sum").stdout
    assert len(expected.strip()) == 56
    assert server.shell(".open exported.db\n.sha3sum").stdout == expected


def test_pull_of_a_one_row_change_downloads_under_100_kb(db, server, lab):
    db.fill(20)
    db.push()
    replica = server.connect()
    replica.digest()
    db.sql("UPDATE blobs SET data = 'changed' WHERE id = 9000")
    db.push()

    lab.take_counts()
    assert replica.pull() == 2
    assert replica.digest() == db.digest()
    assert lab.take_counts()["bytes_down"] < 100 * KB


def test_one_row_push_is_one_put(db, lab):
    db.fill(5)
    db.push()
    before = set(lab.keys())
    db.sql("UPDATE blobs SET data = 'changed' WHERE id = 900")

    lab.take_counts()
    assert db.push() == 2
    counts = lab.take_counts()
    assert counts["PUT"] == 1
    assert counts["requests"] <= 3
    assert set(lab.keys()) - before == {
        f"graft/tenant/{db.status()['volume']}/log/FFFFFFFFFFFFFFFD"
    }


def test_push_with_nothing_new_writes_nothing(pushed, lab):
    lab.take_counts()
    assert pushed.push() == 1
    assert lab.take_counts()["PUT"] == 0


def test_downloaded_pages_outlast_the_process(db, server, lab):
    db.fill(5)
    db.push()
    first = server.connect()
    first.digest()
    first.exit()

    lab.take_counts()
    assert server.connect().digest() == db.digest()
    assert lab.take_counts()["requests"] == 0


def test_hydrated_replica_works_offline(db, server, lab):
    db.fill(10)
    db.push()
    replica = server.connect()
    assert replica.status()["cached_pages"] < replica.status()["pages"]
    assert replica.graft("hydrate")["cached_pages"] == db.value("PRAGMA page_count")
    replica.exit()

    lab.fault = lambda verb, key: "drop"
    assert server.connect(timeout="1s").digest() == db.digest()


def test_a_read_ahead_that_fails_does_not_fail_the_query_that_catches_up_with_it(db, server, lab):
    rows = db.fill(12)
    db.push()
    requests = Counter()

    def refuse_the_second_segment_at_first(verb, key):
        if verb == "GET" and "/segments/" in key:
            requests[key] += 1
            # It is read ahead in two parts, and a refused read is made twice.
            if list(requests).index(key) == 1 and requests[key] <= 4:
                time.sleep(1)
                return "400"

    replica = server.connect()
    lab.fault = refuse_the_second_segment_at_first

    assert replica.value("SELECT sum(length(data)) FROM blobs") == rows * 1000
    assert 400 in [request.status for request in lab.requests]
