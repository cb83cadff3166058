"""More real S3 servers on loopback: MinIO, Garage and rclone's. Each checks signatures."""

import http.client
import shutil
import socket
import subprocess
import uuid
from contextlib import closing
from pathlib import Path

from harness.measure import wait_until
from harness.paths import STORES
from harness.remote import ACCESS_KEY, BUCKET, REGION, SECRET_KEY, Remote
from harness.seaweed import free_ports, signed_headers


class Store:
    """`client_env` is what a client needs beyond the usual dummy keys."""

    def __init__(self, name: str, directory: Path) -> None:
        program = shutil.which(name, path=STORES) or shutil.which(name)
        assert program, f"{name} is missing: install micromamba, and run `make venv`"
        self.program, self.directory = program, directory
        self.port, self.other_port = free_ports(2)
        self.host = f"127.0.0.1:{self.port}"
        self.url = f"http://{self.host}"
        self.client_env = {"AWS_ENDPOINT_URL": self.url}

    def start(self, *arguments: str, **env: str) -> None:
        self._log = self.directory / "server.log"
        with self._log.open("wb") as log:
            self._server = subprocess.Popen(
                [self.program, *arguments],
                cwd=self.directory,
                env={"HOME": str(self.directory), **env},
                stdout=log,
                stderr=log,
            )
        try:
            self.prepare()
        except BaseException:
            self.close()
            raise

    def prepare(self) -> None:
        wait_until(lambda: self.listens_on(self.port), "it listens", 60)

    def listens_on(self, port: int) -> bool:
        assert self._server.poll() is None, self._log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    def remote(self) -> Remote:
        """A prefix that no other test uses."""
        return Remote(f"s3://{BUCKET}/{uuid.uuid4().hex}", self.client_env)

    def close(self) -> None:
        self._server.kill()
        self._server.wait()


class Minio(Store):
    """It is in another region than its clients expect, and says so."""

    region = "eu-west-2"

    def __init__(self, directory: Path) -> None:
        super().__init__("minio", directory)
        self.start(
            *("server", "data", f"--address={self.host}"),
            MINIO_ROOT_USER=ACCESS_KEY,
            MINIO_ROOT_PASSWORD=SECRET_KEY,
            MINIO_SITE_REGION=self.region,
            # By default it serves a console, and asks its makers for updates.
            MINIO_BROWSER="off",
            MINIO_UPDATE="off",
        )

    def prepare(self) -> None:
        super().prepare()
        wait_until(lambda: self._create_bucket() in (200, 409), "the bucket exists", 60)

    def _create_bucket(self) -> int:
        headers = signed_headers("PUT", self.host, f"/{BUCKET}", self.region)
        with closing(http.client.HTTPConnection(self.host, timeout=10)) as client:
            client.request("PUT", f"/{BUCKET}", b"", headers)
            return client.getresponse().status


class Garage(Store):
    """It ignores `If-None-Match`, and keeps keys exactly as they are given."""

    key, secret = "GK" + "0" * 24, "1" * 64

    def __init__(self, directory: Path) -> None:
        super().__init__("garage", directory)
        (directory / "garage.toml").write_text(f"""
metadata_dir = "meta"
data_dir = "data"
replication_factor = 1
rpc_bind_addr = "127.0.0.1:{self.other_port}"
rpc_public_addr = "127.0.0.1:{self.other_port}"
rpc_secret = "{"2" * 64}"
[s3_api]
s3_region = "{REGION}"
api_bind_addr = "{self.host}"
""")
        self.client_env |= {"AWS_ACCESS_KEY_ID": self.key, "AWS_SECRET_ACCESS_KEY": self.secret}
        self.start("-c", "garage.toml", "server")

    def prepare(self) -> None:
        super().prepare()
        wait_until(lambda: self.listens_on(self.other_port), "it takes commands", 60)
        node = self._command("node id -q").split("@")[0]
        self._command(f"layout assign -z here -c 1G {node}")
        self._command("layout apply --version 1")
        self._command(f"bucket create {BUCKET}")
        self._command(f"key import --yes {self.key} {self.secret}")
        self._command(f"bucket allow --read --write {BUCKET} --key {self.key}")

    def _command(self, words: str) -> str:
        command = [self.program, "-c", "garage.toml", *words.split()]
        result = subprocess.run(command, cwd=self.directory, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return result.stdout


class Rclone(Store):
    """`rclone serve s3` on a folder."""

    def __init__(self, directory: Path) -> None:
        super().__init__("rclone", directory)
        (directory / "data" / BUCKET).mkdir(parents=True)
        keys = f"{ACCESS_KEY},{SECRET_KEY}"
        self.start("serve", "s3", "data", f"--addr={self.host}", f"--auth-key={keys}")
