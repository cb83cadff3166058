"""A machine: a working directory, a home and an environment that nothing else shares."""

import json
import os
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from harness.build import CURRENT
from harness.connection import Connection
from harness.paths import EXTENSION
from harness.process import Process
from harness.remote import ACCESS_KEY, REGION, SECRET_KEY, Remote


class CliError(Exception):
    pass


class Machine:
    """`env`, `build` and `options` (the URI's defaults) may be edited for later processes."""

    def __init__(self, root: Path, remote: Remote, fallback_endpoint: str) -> None:
        self.dir, self.home, temp = root / "work", root / "home", root / "tmp"
        for directory in (self.dir, self.home, temp):
            directory.mkdir(parents=True)
        self.build = CURRENT
        self.options: dict[str, object] = {"vfs": "graft", "remote": remote.url, "sync": "manual"}
        self.env = {
            "PATH": os.environ["PATH"],
            "LANG": "C.UTF-8",
            "HOME": str(self.home),
            "XDG_CONFIG_HOME": str(self.home / ".config"),
            "TMPDIR": str(temp),
            "LD_LIBRARY_PATH": str(EXTENSION.parent),
            # A hedged request would make counts depend on timing.
            "GRAFT_HEDGE": "off",
            # With keys and an endpoint always set, no mistake in a test can reach a cloud.
            "AWS_ACCESS_KEY_ID": ACCESS_KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
            "AWS_REGION": REGION,
            "AWS_ENDPOINT_URL": fallback_endpoint,
            "AWS_EC2_METADATA_DISABLED": "true",
            **remote.env,
        }
        self._processes: list[Process] = []

    def uri(self, path: str | Path = "app.db", **options: object) -> str:
        """An option set to None is left out."""
        query = "&".join(
            f"{name}={quote(str(value), safe='/:')}"
            for name, value in {**self.options, **options}.items()
            if value is not None
        )
        return f"file:{quote(str(path))}?{query}"

    def preload(self, name: str) -> None:
        """Builds one of the harness's C libraries, for every later process to load first."""
        source, library = Path(__file__).with_name(f"{name}.c"), self.home / f"{name}.so"
        subprocess.run(["cc", "-shared", "-fPIC", "-w", source, "-o", library, "-ldl"], check=True)
        self.env["LD_PRELOAD"] = str(library)

    def compile(self, name: str) -> Path:
        """Builds one of the harness's C programs, with the system's SQLite and Graft loaded."""
        sources = [Path(__file__).with_name(f"{each}.c") for each in (name, "load_graft")]
        program = self.home / name
        subprocess.run(["cc", "-rdynamic", *sources, "-o", program, "-lsqlite3"], check=True)
        return program

    def spawn(self, driver: str = "stock", *, load: bool = True) -> Process:
        process = Process(driver, self.dir, self.env)
        self._processes.append(process)
        if load:
            process.request("load", str(self.build.extension))
        return process

    def connect(
        self,
        path: str | Path = "app.db",
        *,
        driver: str = "stock",
        process: Process | None = None,
        **options: object,
    ) -> Connection:
        """Opens a Graft database, in a new process unless one is given."""
        db = Connection(process or self.spawn(driver), self.uri(path, **options))
        # Any other VFS ignores the pragma, and most tests would then pass on a plain file.
        assert db.sql("PRAGMA graft_status"), "the VFS in use is not Graft"
        return db

    def connect_plain(self, path: str | Path = "plain.db", *, driver: str = "stock") -> Connection:
        """Opens an ordinary file, in a process that has never loaded Graft."""
        return Connection(self.spawn(driver, load=False), f"file:{quote(str(path))}")

    def run(
        self, command: Sequence[str | Path], stdin: str = ""
    ) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            command, input=stdin, cwd=self.dir, env=self.env, capture_output=True, text=True
        )

    def output(self, command: Sequence[str | Path], stdin: str = "") -> str:
        """Runs a command that must succeed, and returns what it prints."""
        result = self.run(command, stdin)
        assert result.returncode == 0, result.stderr
        return result.stdout.strip()

    def cli(self, *arguments: object, stdin: str = "") -> subprocess.CompletedProcess[str]:
        """Runs the `graft` program on this machine's remote."""
        remote = ["--remote", str(self.options["remote"])] if self.options["remote"] else []
        return self.run([self.build.cli, *remote, *map(str, arguments)], stdin)

    def graft(self, *arguments: object) -> Any:
        """The same, returning its JSON. A failure is raised."""
        result = self.cli("--json", *arguments)
        if result.returncode != 0:
            raise CliError(result.stderr)
        return json.loads(result.stdout)

    def cli_sql(self, path: str, script: str) -> None:
        """Runs `graft sql`, which must succeed and push."""
        result = self.cli("sql", path, script)
        assert (result.returncode, result.stderr) == (0, ""), result.stderr

    def remove(self, name: str) -> Any:
        """Deletes a volume from the remote, and no local database."""
        return self.graft("rm", "--yes", "elsewhere", "--name", name)

    def shell(self, script: str) -> subprocess.CompletedProcess[str]:
        """Types a script into the stock `sqlite3` shell, which carries on after errors."""
        return self.run(["sqlite3", "-batch", "-init", os.devnull], script + "\n")

    def shell_sql(self, script: str, path: str | Path = "app.db", **options: object) -> str:
        """Runs a script that must succeed on a Graft database in the shell; returns its output."""
        result = self.shell(f".load graft\n.open {self.uri(path, **options)}\n.vfsname\n{script}")
        assert (result.returncode, result.stderr) == (0, ""), result.stderr
        vfs, _, output = result.stdout.partition("\n")
        # After a failed `.open` the shell carries on in memory.
        assert vfs == "graft"
        return output.strip()

    def kill(self) -> None:
        for process in self._processes:
            process.kill()

    def dispose(self) -> None:
        for process in self._processes:
            process.dispose()
