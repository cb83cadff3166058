"""A directory whose disk a test can fill and free."""

import errno
import resource
import subprocess
from pathlib import Path

from harness.measure import KB, MB


class SmallDisk:
    """A small tmpfs where mounting is allowed, and elsewhere a limit on one process's files."""

    def __init__(self, directory: Path, megabytes: int = 128) -> None:
        directory.mkdir()
        self.dir = directory
        self._ballast = directory / "ballast"
        mount = ["mount", "-t", "tmpfs", "-o", f"size={megabytes}m", "tmpfs", str(directory)]
        self._mounted = self.is_small = subprocess.run(mount, capture_output=True).returncode == 0

    def fill(self, pid: int) -> None:
        if not self._mounted:
            # Python ignores SIGXFSZ, so the write fails with EFBIG.
            resource.prlimit(pid, resource.RLIMIT_FSIZE, (2 * MB, resource.RLIM_INFINITY))
            return
        with self._ballast.open("wb", buffering=0) as ballast:
            try:
                while True:
                    ballast.write(bytes(256 * KB))
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise

    def free(self, pid: int) -> None:
        if self._mounted:
            self._ballast.unlink()
        else:
            resource.prlimit(pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)

    def close(self) -> None:
        if self._mounted:
            subprocess.run(["umount", "--lazy", self.dir], check=True)
