"""A child process that hosts SQLite, so that a test can kill it and outlive its crashes."""

import os
import pickle
import select
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

# "stock" is the system's SQLite through Python's sqlite3; "newest" is the one inside apsw.
DRIVERS = ("stock", "newest")
# Python itself reads memory that it has not written, so only bad addresses are looked for.
MEMORY_ERROR = "MEMORY ERROR"
VALGRIND = ["valgrind", "--quiet", "--undef-value-errors=no", f"--error-markers={MEMORY_ERROR}"]


class SqlError(Exception):
    """An error from SQLite, with the text that the driver showed."""

    def __init__(self, message: str, extended_code: int) -> None:
        super().__init__(message)
        self.extended_code = extended_code
        self.code = extended_code & 0xFF


class ProcessDied(Exception):
    pass


@contextmanager
def frozen(pid: int) -> Iterator[None]:
    """Stops a process until the block ends, as Ctrl-Z or a serverless host would."""
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


class Process:
    """`driver` is one of `DRIVERS`, or "cipher" for SQLCipher."""

    under_valgrind = False

    def __init__(self, driver: str, cwd: Path, env: dict[str, str]) -> None:
        self._channel, theirs = socket.socketpair()
        self._replies = self._channel.makefile("rb")
        self._output = tempfile.TemporaryFile()  # noqa: SIM115
        worker = Path(__file__).with_name("worker.py")
        # The stock driver needs no site-packages, which are slow to set up.
        python = [sys.executable, "-IS" if driver == "stock" else "-I", "-X", "faulthandler"]
        with theirs:
            self._child = subprocess.Popen(
                [
                    *(VALGRIND if self.under_valgrind else []),
                    *python,
                    worker,
                    driver,
                    str(theirs.fileno()),
                ],
                cwd=cwd,
                env=env,
                stdin=subprocess.DEVNULL,
                stdout=self._output,
                stderr=self._output,
                pass_fds=[theirs.fileno()],
                process_group=0,
            )
        self.pid = self._child.pid

    def send(self, method: str, *args: object) -> None:
        self._channel.sendall(pickle.dumps((method, args)))

    def receive(self) -> Any:
        try:
            outcome, value = pickle.load(self._replies)
        except (EOFError, ConnectionError):
            raise ProcessDied(f"exit status {self._child.wait()}\n{self.output()}") from None
        if outcome == "sql":
            raise SqlError(*value)
        assert outcome == "ok", value
        return value

    def has_replied(self) -> bool:
        return bool(select.select([self._channel], [], [], 0)[0])

    def request(self, method: str, *args: object) -> Any:
        self.send(method, *args)
        return self.receive()

    def output(self) -> str:
        """Everything that the process has printed, on either stream."""
        descriptor = self._output.fileno()
        return os.pread(descriptor, os.fstat(descriptor).st_size, 0).decode(errors="replace")

    def exit(self) -> None:
        """Lets the process end normally."""
        self._channel.shutdown(socket.SHUT_WR)
        assert self._child.wait() == 0, self.output()

    def frozen(self) -> AbstractContextManager[None]:
        return frozen(self.pid)

    def kill(self) -> None:
        """`kill -9` of the process and whatever it forked. Safe from any thread."""
        if self._child.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGKILL)
        self._child.wait()

    def dispose(self) -> None:
        self.kill()
        output = self.output()
        print(output, end="")  # pytest shows it beside a failure.
        for resource in (self._replies, self._channel, self._output):
            resource.close()
        assert MEMORY_ERROR not in output
