"""What a machine must know to reach a remote."""

from dataclasses import dataclass, field

import pytest

BUCKET = "graft"
REGION = "us-east-1"
ACCESS_KEY = "test"
SECRET_KEY = "dummy-secret-7f3a91"


@dataclass(frozen=True)
class Remote:
    url: str
    env: dict[str, str] = field(default_factory=dict)


def slot(folder: str, number: int) -> str:
    """How the key of a numbered object ends."""
    return f"/{folder}/{2**64 - 1 - number:016X}"


def with_remote(*kinds: str, proxied: bool = True) -> pytest.MarkDecorator:
    """Runs a test once for each kind of remote.

    They are directory, lab, seaweed, minio, garage, rclone, azurite and gcs; and for a proxy in
    front of the lab, proxy (with an admin token) and proxy-writer (with a write token). Without
    `proxied`, a test stays direct in a module that `conftest.py` runs through a proxy.
    """
    return pytest.mark.remotes(*kinds, proxied=proxied)
