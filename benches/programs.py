"""The programs that the benchmark times, and the places that they run in."""

import copy
import json
import os
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

from harness import EXTENSION, ROOT, AnonymousMemory


@dataclass(frozen=True)
class Database:
    uri: str
    extension: str = "-"
    entry: str = "-"

    @classmethod
    def plain(cls, path: Path) -> "Database":
        return cls(f"file:{path}")

    @classmethod
    def graft(cls, path: Path) -> "Database":
        return cls(f"file:{path}?vfs=graft", str(EXTENSION), "sqlite3_graft_init")

    def having(self, options: str) -> "Database":
        return replace(self, uri=f"{self.uri}&{options}")


@dataclass
class Run:
    """Seconds: to the last answer, to the end of closing, and of single statements."""

    answered: float
    closed: float
    median: float
    p99: float
    checksum: int


class Programs:
    def __init__(self, scratch: Path, rows: int) -> None:
        self.rows = rows
        self.peak_bytes = 0
        self.env = {"PATH": os.environ["PATH"], "HOME": str(scratch)}
        self._scratch, self._folders = scratch, count()
        self._driver = self.compile(ROOT / "benches" / "driver.c")

    def compile(self, *sources: Path) -> Path:
        program = self._scratch / sources[0].stem
        subprocess.run(["cc", "-O2", "-w", *sources, "-lsqlite3", "-o", program], check=True)
        return program

    def with_rows(self, rows: int) -> "Programs":
        programs = copy.copy(self)
        programs.rows = rows
        return programs

    def speedtest1(self) -> Path:
        tree = self.folder()
        subprocess.run(
            [ROOT / "scripts" / "sqlite-source.sh", tree], check=True, capture_output=True
        )
        return self.compile(tree / "test" / "speedtest1.c", ROOT / "tests/e2e/harness/load_graft.c")

    def folder(self) -> Path:
        folder = self._scratch / str(next(self._folders))
        folder.mkdir()
        return folder

    def timed(self, command: Sequence[object], *, watch: bool = False) -> tuple[float, str]:
        """A whole process's seconds and output. With `watch`, its memory counts as Graft's."""
        arguments = list(map(str, command))
        started = time.perf_counter()
        with subprocess.Popen(
            arguments, env=self.env, stdout=subprocess.PIPE, text=True
        ) as process:
            assert process.stdout
            if watch:
                with AnonymousMemory(process.pid) as memory:
                    output = process.stdout.read()
                self.peak_bytes = max(self.peak_bytes, memory.peak)
            else:
                output = process.stdout.read()
        seconds = time.perf_counter() - started
        assert process.returncode == 0, f"{arguments} failed: {output}"
        return seconds, output

    def command(
        self, db: Database, work: str, count: int = 1, sync: str = "NORMAL", sql: str = ""
    ) -> list[object]:
        return [self._driver, db.extension, db.entry, db.uri, sync, work, self.rows, count, sql]

    def run(
        self,
        db: Database,
        work: str,
        count: int = 1,
        sync: str = "NORMAL",
        sql: str = "",
        *,
        watch: bool = False,
    ) -> Run:
        _, output = self.timed(self.command(db, work, count, sync, sql), watch=watch)
        return Run(**json.loads(output.splitlines()[-1]))
