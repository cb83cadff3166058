"""Web servers on loopback, and requests to them."""

import json
import os
import re
import signal
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from harness.machine import Machine
from harness.measure import wait_until


@dataclass
class Reply:
    status: int
    text: str
    location: str | None

    def json(self) -> Any:
        assert self.status == 200, self.text
        return json.loads(self.text)


class WebServer:
    """A program that is told to listen on port 0, and prints the address that it got."""

    def __init__(self, machine: Machine, command: Sequence[str | Path]) -> None:
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self._child = subprocess.Popen(
            command,
            cwd=machine.dir,
            env=machine.env,
            stdout=self._log,
            stderr=self._log,
            process_group=0,
        )
        try:
            wait_until(self._find_address, "the server listens", timeout_s=90)
        except BaseException:
            self.close()
            raise

    def _find_address(self) -> bool:
        assert self._child.poll() is None, self.log()
        found = re.search(r"(?:running on|Listening at:) http://(127\.0\.0\.1:\d+)\s", self.log())
        self._address = found[1] if found else ""
        return bool(found)

    @property
    def url(self) -> str:
        return f"http://{self._address}"

    def log(self) -> str:
        descriptor = self._log.fileno()
        return os.pread(descriptor, os.fstat(descriptor).st_size, 0).decode(errors="replace")

    def get(self, path: str, **headers: str) -> Reply:
        """Follows redirects."""
        reply = self._request("GET", path, None, headers)
        return (
            self.get(reply.location.removeprefix(self.url), **headers) if reply.location else reply
        )

    def post(self, path: str, form: dict[str, object], **headers: str) -> Reply:
        headers["content_type"] = "application/x-www-form-urlencoded"
        return self._request("POST", path, urlencode(form), headers)

    def _request(self, verb: str, path: str, body: str | None, headers: dict[str, str]) -> Reply:
        connection = HTTPConnection(self._address)
        try:
            connection.request(
                verb, path, body, {k.replace("_", "-"): v for k, v in headers.items()}
            )
            reply = connection.getresponse()
            return Reply(reply.status, reply.read().decode(), reply.getheader("Location"))
        finally:
            connection.close()

    def signal(self, number: int) -> None:
        """Signals it and all its workers."""
        os.killpg(self._child.pid, number)

    def stop(self) -> None:
        """Asks it to shut down, and waits."""
        self._child.terminate()
        self._child.wait()

    def close(self) -> None:
        if self._child.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self._child.pid, signal.SIGKILL)
        self._child.wait()
        print(self.log(), end="")  # pytest shows it beside a failure.
        self._log.close()
