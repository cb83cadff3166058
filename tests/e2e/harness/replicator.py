"""Running `graft litestream`, and the real Litestream, on a machine's ordinary SQLite files."""

import os
import signal
import sqlite3
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import pytest

from harness.connection import Connection
from harness.machine import Machine
from harness.measure import wait_until
from harness.paths import CLI
from harness.remote import REGION, Remote

Program = Sequence[str | Path]
GRAFT: Program = [CLI, "litestream"]
LITESTREAM: Program = [Path(sys.executable).with_name("litestream")]


both = pytest.mark.parametrize("program", [GRAFT, LITESTREAM], ids=["graft", "litestream"])


def replica_url(remote: Remote) -> str:
    """With its endpoint and region spelt out, or Litestream would ask AWS for them."""
    if "://" not in remote.url:
        return f"file://{remote.url}"
    if endpoint := remote.env.get("AWS_ENDPOINT_URL"):
        return f"{remote.url}?endpoint={endpoint}&region={REGION}"
    return remote.url


def sha3sum(path: Path) -> str:
    command = [
        "sqlite3",
        "-init",
        os.devnull,
        "-cmd",
        ".timeout 30000",
        str(path),
        ".sha3sum --schema",
    ]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


def query(path: Path, sql: str) -> list[tuple[object, ...]]:
    """Runs one statement on a connection of its own."""
    with closing(sqlite3.connect(path, timeout=30, isolation_level=None)) as db:
        return db.execute(sql).fetchall()


class Daemon:
    """A running `replicate` or `restore -f`."""

    def __init__(self, machine: Machine, command: Program) -> None:
        self._output = tempfile.TemporaryFile("a+b")  # noqa: SIM115
        self.process = subprocess.Popen(
            command,
            cwd=machine.dir,
            env=machine.env,
            stdin=subprocess.DEVNULL,
            stdout=self._output,
            stderr=self._output,
            process_group=0,
        )

    def log(self) -> str:
        descriptor = self._output.fileno()
        return os.pread(descriptor, os.fstat(descriptor).st_size, 0).decode()

    def wait_for(self, text: str) -> None:
        wait_until(lambda: text in self.log(), f"it logs {text!r}")

    def stop(self) -> int:
        self.process.terminate()
        return self.process.wait(60)

    def kill(self) -> None:
        if self.process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    def close(self) -> None:
        self.kill()
        self._output.close()


class Site:
    """A machine with an ordinary `app.db`, and a replica for it."""

    def __init__(self, machine: Machine, remote: Remote) -> None:
        self.machine, self.url = machine, replica_url(remote)
        self.dir, self.path = machine.dir, machine.dir / "app.db"

    def app(self, path: str = "app.db") -> Connection:
        """The application: WAL mode, a busy timeout, and a table `t(x)`."""
        db = self.machine.connect_plain(path)
        db.sql("PRAGMA busy_timeout=30000; PRAGMA journal_mode=WAL; PRAGMA synchronous=NORMAL")
        db.sql("CREATE TABLE IF NOT EXISTS t(x)")
        return db

    def run(self, *arguments: object, program: Program = GRAFT) -> subprocess.CompletedProcess[str]:
        return self.machine.run([*program, *map(str, arguments)])

    def ok(self, *arguments: object, program: Program = GRAFT) -> str:
        result = self.run(*arguments, program=program)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    def once(self, *flags: str, program: Program = GRAFT) -> None:
        self.ok("replicate", "-once", *flags, "app.db", self.url, program=program)

    def configure(self, text: str) -> None:
        """Writes the configuration that every later command reads."""
        (self.dir / "litestream.yml").write_text(text)
        self.machine.env["LITESTREAM_CONFIG"] = "litestream.yml"

    @contextmanager
    def start(
        self, *arguments: str, program: Program = GRAFT, verb: str = "replicate"
    ) -> Iterator[Daemon]:
        with closing(Daemon(self.machine, [*program, verb, *arguments])) as daemon:
            try:
                yield daemon
            except BaseException as failure:
                failure.add_note(daemon.log())
                raise

    @contextmanager
    def replicating(self, *flags: str) -> Iterator[Daemon]:
        """Replicates `app.db`, which exists, at short intervals. The first push is over."""
        self.configure(
            f"dbs: [{{path: app.db, replica: {{url: '{self.url}', sync-interval: 50ms}}}}]"
        )
        with self.start("-log-level", "debug", *flags) as daemon:
            daemon.wait_for("pushed version")
            yield daemon

    def restore(self, *flags: object, program: Program = GRAFT, url: str = "") -> Path:
        output = Path(tempfile.mkdtemp(dir=self.machine.home)) / "restored.db"
        self.ok("restore", *flags, "-o", output, url or self.url, program=program)
        return output

    def is_replicated(self) -> bool:
        return sha3sum(self.restore()) == sha3sum(self.path)
