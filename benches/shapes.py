"""The ways that applications use a database: many connections, many writers, and replicas."""

import json
import os
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from statistics import median

from harness import ROOT
from harness.s3lab import Lab
from programs import Database, Programs
from results import Results, duration

DELAY_S, ROWS = 0.03, 20_000
# With requests this slow, the time counts those that are made one after another.
COUNTING_DELAY_S = 0.4


@dataclass
class Load:
    operations: int
    slow: int
    seconds: float
    worst: float

    @property
    def rate(self) -> float:
        return self.operations / self.seconds


class Site:
    """Makes databases whose bucket is `DELAY_S` away, and plain files with the same rows."""

    def __init__(self, programs: Programs, lab: Lab) -> None:
        self.programs, self.lab = programs.with_rows(ROWS), lab
        self.program = programs.compile(ROOT / "benches" / "shapes.c")
        self.programs.env |= lab.remote().env | {
            "AWS_ACCESS_KEY_ID": "test",
            "AWS_SECRET_ACCESS_KEY": "test-secret",
        }
        lab.delay = DELAY_S

    def replica(self, name: str) -> Database:
        db = Database.graft(self.programs.folder() / name)
        return db.having(f"remote={self.lab.remote().url}")

    def graft(self, name: str) -> Database:
        self.programs.run(db := self.replica(name), "load")
        return db

    def plain(self) -> Database:
        self.programs.run(db := Database.plain(self.programs.folder() / "plain.db"), "load")
        return db

    def load(
        self,
        db: Database,
        operation: str,
        processes: int = 1,
        threads: int = 1,
        *,
        seconds: float = 5,
        pause_us: int = 0,
    ) -> Load:
        command = [db.extension, db.uri, operation, processes, threads, seconds, pause_us]
        os.sync()
        return Load(**json.loads(self.programs.timed([self.program, *command])[1]))

    def round_trips(self, db: Database, work: str, sql: str = "") -> tuple[int, Counter[str]]:
        self.lab.take_counts()
        self.lab.delay = COUNTING_DELAY_S
        run = self.programs.run(db.having("hedge=off"), work, sql=sql)
        self.lab.delay = DELAY_S
        return round(run.closed / COUNTING_DELAY_S), self.lab.take_counts()


def connection_per_request(site: Site, results: Results) -> None:
    db, plain = site.graft("requests.db"), site.plain()
    for verb in ("read", "write"):
        label = f"open, {verb} one row, close, with `linger`"
        site.lab.take_counts()
        ours = site.load(db.having("linger=1m"), f"open-{verb}")
        requests = site.lab.take_counts()["requests"] / ours.operations
        results.time(label, 1 / ours.rate, 1 / site.load(plain, f"open-{verb}").rate, 1.5)
        results.figure(f"{label}: requests each", f"{requests:.4f}", "0.1", requests < 0.1)
    trips, counts = site.round_trips(db, "read")
    results.count("reopen without `linger`: round trips", trips, most=1)
    results.count("reopen without `linger`: listings", counts["LIST"], most=0)
    script = "CREATE TABLE t(x); INSERT INTO t VALUES (1)"
    trips, _ = site.round_trips(site.replica("new.db"), "sql", script)
    results.count("create a database, write, close: round trips", trips, most=8)


def waiting_for_the_bucket(site: Site, results: Results) -> None:
    db = site.graft("waiting.db")
    each = 1 / site.load(db.having("sync=commit"), "write").rate
    results.figure("`sync=commit`, one writer: a commit", duration(each), "70 ms", each <= 0.07)
    ways = {"`sync=durable`": ("durable", "write"), "`graft_push()`": ("auto", "write-push")}
    for who, processes, least in (("16 writers", 1, 130), ("64 writers in 4 processes", 4, 500)):
        for way, (sync, operation) in ways.items():
            load = site.load(db.having(f"sync={sync}"), operation, processes, 16, seconds=10)
            label, rate, worst = f"{who}, {way}", load.rate, load.worst
            results.figure(f"{label}: commits a second", f"{rate:.0f}", f"{least}", rate >= least)
            results.figure(f"{label}: longest wait", duration(worst), "500 ms", worst <= 0.5)


def warm_replica(site: Site, results: Results) -> None:
    writer, replica = site.graft("followed.db"), site.replica("followed.db")
    site.programs.run(replica, "sql", sql="PRAGMA graft_hydrate")
    with ThreadPoolExecutor() as pool:
        writing = pool.submit(site.load, writer, "write", seconds=15, pause_us=2000)
        reads = site.load(replica, "read", seconds=15, pause_us=200)
        writing.result()
    label = f"hydrated replica behind a busy writer: reads of {reads.operations:,} that wait"
    results.count(label, reads.slow, most=0)


def writers_without_pause(site: Site, results: Results) -> None:
    sides = (site.graft("busy.db"), site.plain())
    ours, theirs = (site.load(db, "write", 4, seconds=15) for db in sides)
    label = "4 processes that write without pause"
    results.time(f"{label}: longest wait", ours.worst, theirs.worst, 0.25)
    results.time(f"{label}: time per commit", 1 / ours.rate, 1 / theirs.rate, 1)


def commits_after_a_load(programs: Programs, results: Results, repeats: int) -> None:
    def measure(db: Database) -> float:
        os.sync()
        return programs.run(db, "commit-after-load", 300).answered

    ours, theirs = [], []
    for _ in range(repeats):
        folder = programs.folder()
        ours.append(measure(Database.graft(folder / "graft.db").having("sync=manual")))
        theirs.append(measure(Database.plain(folder / "plain.db")))
    results.time("300 FULL commits after a NORMAL bulk load", median(ours), median(theirs), 1.1)


def run(programs: Programs, results: Results, repeats: int) -> None:
    results.table("plain SQLite")
    with closing(Lab()) as lab:
        site = Site(programs, lab)
        connection_per_request(site, results)
        waiting_for_the_bucket(site, results)
        warm_replica(site, results)
        writers_without_pause(site, results)
    commits_after_a_load(programs, results, repeats)
