"""Work on a remote, beside Litestream. Reads are at 30 ms a request and 80 MB/s a connection."""

import json
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import litestream_vfs

from harness import CLI, wait_until
from harness.remote import BUCKET
from harness.s3lab import Lab
from programs import Database, Programs, Run
from results import Results, duration

LITESTREAM = Path(sys.executable).with_name("litestream")
DELAY_S, BYTES_PER_SECOND = 0.03, 80e6
STALL_S, STALLED_SHARE, LOOKUPS = 2, 0.02, 1000


class Rivals:
    """The same database, written through Graft and through a plain file that Litestream follows."""

    def __init__(self, programs: Programs, lab: Lab) -> None:
        self.programs, self.lab, self.folder = programs, lab, programs.folder()
        self.remote = lab.remote("graft").url
        self.graft = self.replica("manual")
        self.plain = Database.plain(self.folder / "plain.db")
        self.backup = f"s3://{BUCKET}/litestream?endpoint={lab.url}&region=us-east-1"
        # A socket's path has to be short.
        self.socket = f"{tempfile.gettempdir()}/graft-bench-{lab.server_address[1]}"
        self.config = self.folder / "litestream.yml"
        settings = {
            "socket": {"enabled": True, "path": self.socket},
            "logging": {"level": "error"},
            "dbs": [{"path": str(self.folder / "plain.db"), "replica": {"url": self.backup}}],
        }
        self.config.write_text(json.dumps(settings))
        programs.env |= lab.remote().env | {
            "AWS_ACCESS_KEY_ID": "test",
            "AWS_SECRET_ACCESS_KEY": "test-secret",
            "AWS_EC2_METADATA_DISABLED": "true",
            "LITESTREAM_REPLICA_URL": self.backup,
            "LITESTREAM_LOG_LEVEL": "ERROR",
        }

    def replica(self, sync: str = "auto", name: str = "app.db") -> Database:
        db = Database.graft(self.programs.folder() / name)
        return db.having(f"remote={self.remote}&sync={sync}")

    def their_replica(self) -> Database:
        uri = f"file:{self.programs.folder()}/app.db?vfs=litestream"
        return Database(uri, litestream_vfs.loadable_path(), "sqlite3_litestreamvfs_init")

    @contextmanager
    def far(self, delay_s: float = DELAY_S) -> Iterator[Counter[str]]:
        """Slows the store for the while. The counts are filled in when the block ends."""
        counts: Counter[str] = Counter()
        self.lab.settle()
        self.lab.take_counts()
        self.lab.delay, self.lab.bytes_per_second = delay_s, BYTES_PER_SECOND if delay_s else 0
        yield counts
        self.lab.settle()
        counts.update(self.lab.take_counts())
        self.lab.delay = self.lab.bytes_per_second = 0

    def cold(self, db: Database, work: str, count: int = 1) -> tuple[Run, Counter[str]]:
        with self.far() as counts:
            run = self.programs.run(db, work, count, watch="graft" in db.entry)
        return run, counts

    def push_one_row_each(self, pushes: int) -> None:
        """Both get the same updates. Litestream pushes each when its daemon is asked to."""
        self.programs.run(self.graft, "push", pushes)
        daemon = [str(LITESTREAM), "replicate", "-config", str(self.config)]
        # The daemon first makes a snapshot, which at ten times the size outlasts the usual timeout.
        patiently = ["-wait", "-timeout", "900"]
        sync = [LITESTREAM, "sync", *patiently, "-socket", self.socket, self.folder / "plain.db"]
        with subprocess.Popen(daemon, env=self.programs.env) as running:
            try:
                wait_until(Path(self.socket).exists, "Litestream listens")
                for step in range(pushes):
                    self.programs.run(self.plain, "commit-one", pushes, sql=str(step))
                    self.programs.timed(sync)
            finally:
                running.terminate()


def run(programs: Programs, results: Results) -> None:
    with closing(Lab()) as lab:
        rivals = Rivals(programs, lab)
        results.table("Litestream")
        first_push(rivals, results)
        rivals.push_one_row_each(2)
        lookup(rivals, results, "3 versions", 0.3, None)
        round_trips(rivals, results)
        restore_s = restore(rivals, results)
        scan(rivals, results, "cold scan, against its restore", restore_s)
        rivals.push_one_row_each(297)
        lookup(rivals, results, "300 versions", None, 12)

        # Litestream's reader would take minutes here.
        with rivals.far(0) as counts:
            programs.run(rivals.graft, "push", 4700)
        programs.run(rivals.plain, "commit", 4700)
        results.count("one-row push, mean bytes", counts["bytes_up"] // 4700)
        results.count("1,000 one-row pushes, PUTs", counts["PUT"] * 1000 // 4700, most=1100)
        _, counts = rivals.cold(rivals.replica(), "read")
        results.count("cold lookup, 5,000 versions: requests", counts["requests"], most=12)
        results.count("cold lookup, 5,000 versions: bytes", counts["bytes_down"])
        scan(rivals, results, "cold scan, 5,000 versions", restore_s)
        stalls(rivals, results)
        join(rivals, results)


def first_push(rivals: Rivals, results: Results) -> None:
    programs = rivals.programs
    for db in (rivals.graft, rivals.plain):
        programs.run(db, "load")
    with rivals.far(0) as ours:
        push = programs.command(rivals.graft, "sql", sql="PRAGMA graft_push")
        our_s, _ = programs.timed(push, watch=True)
    with rivals.far(0) as theirs:
        their_s, _ = programs.timed([LITESTREAM, "replicate", "-once", "-config", rivals.config])
    results.time("first push", our_s, their_s, 0.7)
    sizes = [counts["bytes_up"] for counts in (ours, theirs)]
    our_mb, their_mb = (f"{size / 1e6:,.0f} MB" for size in sizes)
    results.compare("first push: bytes", our_mb, their_mb, sizes[0] / sizes[1], 0.5)


def lookup(
    rivals: Rivals, results: Results, age: str, target: float | None, most: int | None
) -> None:
    (our, ours), (their, theirs) = (
        rivals.cold(db, "read") for db in (rivals.replica(), rivals.their_replica())
    )
    assert our.checksum == their.checksum
    results.time(f"cold lookup, {age}", our.answered, their.answered, target)
    results.count(f"cold lookup, {age}: requests", ours["requests"], theirs["requests"], most)
    results.count(f"cold lookup, {age}: bytes", ours["bytes_down"], theirs["bytes_down"])


def round_trips(rivals: Rivals, results: Results) -> None:
    """With requests this slow, the time counts those that are made one after another."""
    with rivals.far(0.5):
        run = rivals.programs.run(rivals.replica().having("hedge=off"), "read")
    results.count("cold lookup: round trips in sequence", round(run.answered / 0.5), most=8)


def restore(rivals: Rivals, results: Results) -> float:
    programs, folder = rivals.programs, rivals.programs.folder()
    files = [folder / "ours.db", folder / "theirs.db"]
    with rivals.far():
        export = [CLI, "export", "app.db", files[0], "--remote", rivals.remote]
        our_s, _ = programs.timed(export, watch=True)
        their_s, _ = programs.timed([LITESTREAM, "restore", "-o", files[1], rivals.backup])
    assert len({programs.run(Database.plain(file), "scan").checksum for file in files}) == 1
    for file in files:
        file.unlink()
    results.time("restore to a file", our_s, their_s, 0.33)
    return their_s


def scan(rivals: Rivals, results: Results, label: str, restore_s: float) -> None:
    run, counts = rivals.cold(rivals.replica(), "scan")
    assert run.checksum == rivals.programs.run(rivals.plain, "scan").checksum
    results.time(label, run.answered, restore_s, 0.4)
    most = 200 * rivals.programs.rows // 1_000_000
    results.count(f"{label.partition(', against')[0]}: requests", counts["requests"], most=most)


def stalls(rivals: Rivals, results: Results) -> None:
    chance = random.Random(1)
    rivals.lab.fault = lambda *_: time.sleep(STALL_S if chance.random() < STALLED_SHARE else 0)
    for hedge, target in (("auto", 3), ("off", None)):
        run, _ = rivals.cold(rivals.replica().having(f"hedge={hedge}"), "read", LOOKUPS)
        label = f"lookup p99, 2% of requests stalled, `hedge={hedge}`"
        median = f"(Graft's median: {duration(run.median)})"
        results.compare(label, duration(run.p99), median, run.p99 / run.median, target)
    rivals.lab.heal()


def join(rivals: Rivals, results: Results) -> None:
    writer = rivals.replica(name="shop.db")
    rivals.programs.run(writer, "load-indexed")
    rivals.programs.run(writer, "sql", sql="PRAGMA graft_push")
    run, counts = rivals.cold(rivals.replica(name="shop.db"), "join")
    assert run.checksum == rivals.programs.run(writer, "join").checksum
    rows = rivals.programs.rows * 8 // 10_000
    serial = f"({rows:,} round trips: {duration(rows * DELAY_S)})"
    label = f"cold join of about {rows:,} rows"
    results.compare(label, duration(run.answered), serial, run.answered / rows / DELAY_S, None)
    results.count(f"{label}: requests", counts["requests"])
