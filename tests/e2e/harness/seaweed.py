"""SeaweedFS on loopback: a real S3 server, which checks signatures."""

import hashlib
import hmac
import http.client
import socket
import subprocess
import time
import uuid
from contextlib import ExitStack, closing
from pathlib import Path

from harness.measure import wait_until
from harness.paths import WEED
from harness.remote import ACCESS_KEY, BUCKET, REGION, SECRET_KEY, Remote

PORT_FLAGS = [
    f"-{service}.port{suffix}"
    for service in ("s3", "master", "volume", "filer")
    for suffix in ("", ".grpc")
]


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [held.getsockname()[1] for held in sockets]


def flags_that_close_catalog_ports() -> list[str]:
    """Each catalog listens on a fixed port, and releases differ in which catalogs they have."""
    usage = subprocess.run([WEED, "server", "-h"], capture_output=True, text=True, check=False)
    flags = ("-s3.port.iceberg", "-s3.port.lance")
    return [f"{flag}=0" for flag in flags if flag in usage.stdout + usage.stderr]


def signed_headers(method: str, host: str, path: str, region: str = REGION) -> dict[str, str]:
    """AWS Signature Version 4, for a request with no query and an unsigned body."""
    now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    headers = {"host": host, "x-amz-content-sha256": "UNSIGNED-PAYLOAD", "x-amz-date": now}
    names, scope = ";".join(headers), f"{now[:8]}/{region}/s3/aws4_request"
    lines = [f"{name}:{value}" for name, value in headers.items()]
    request = "\n".join([method, path, "", *lines, "", names, "UNSIGNED-PAYLOAD"])
    text = f"AWS4-HMAC-SHA256\n{now}\n{scope}\n{hashlib.sha256(request.encode()).hexdigest()}"
    signature = f"AWS4{SECRET_KEY}".encode()
    for part in [*scope.split("/"), text]:
        signature = hmac.digest(signature, part.encode(), "sha256")
    headers["authorization"] = (
        f"AWS4-HMAC-SHA256 Credential={ACCESS_KEY}/{scope}, "
        f"SignedHeaders={names}, Signature={signature.hex()}"
    )
    return headers


class Seaweed:
    def __init__(self, directory: Path) -> None:
        ports = free_ports(len(PORT_FLAGS))
        self._host = f"127.0.0.1:{ports[0]}"
        self.url = f"http://{self._host}"
        self._directory, self._log = directory, directory / "weed.log"
        self._command = [
            str(WEED),
            "server",
            f"-dir={directory}",
            # By default it binds the host's public address and sends telemetry.
            "-ip=127.0.0.1",
            "-ip.bind=127.0.0.1",
            "-master.telemetry=false",
            # After a restart, the only master waits this long before it elects itself.
            "-master.electionTimeout=1s",
            "-s3",
            *flags_that_close_catalog_ports(),
            "-volume.max=0",
            "-master.volumeSizeLimitMB=256",
            *(f"{flag}={port}" for flag, port in zip(PORT_FLAGS, ports, strict=True)),
        ]
        self.start()

    def start(self) -> None:
        """Starts the server, or after `close` starts it again with the same ports and data."""
        env = {
            "HOME": str(self._directory),
            "AWS_ACCESS_KEY_ID": ACCESS_KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        }
        with self._log.open("ab") as log:
            self._server = subprocess.Popen(
                self._command, cwd=self._directory, env=env, stdout=log, stderr=log
            )
        try:
            wait_until(lambda: self._put(f"/{BUCKET}") in (200, 409), "the bucket exists", 90)
            wait_until(lambda: self._put(f"/{BUCKET}/ready", b"ready") == 200, "PUT works", 60)
        except BaseException:
            self.close()
            raise

    def remote(self) -> Remote:
        """A prefix that no other test uses."""
        return Remote(f"s3://{BUCKET}/{uuid.uuid4().hex}", {"AWS_ENDPOINT_URL": self.url})

    def close(self) -> None:
        self._server.kill()
        self._server.wait()

    def _put(self, path: str, body: bytes = b"") -> int | None:
        assert self._server.poll() is None, self._log.read_text()
        try:
            with closing(http.client.HTTPConnection(self._host, timeout=10)) as client:
                client.request("PUT", path, body, signed_headers("PUT", self._host, path))
                return client.getresponse().status
        except OSError:
            return None
