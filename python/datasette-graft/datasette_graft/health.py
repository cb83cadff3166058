"""Whether a volume's data is safe, according to `graft_health()`, which asks the remote.

`status` cannot say that: it never uses the network, so it is "synced" with a remote that has gone.
"""

from __future__ import annotations

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from datasette_graft.volume import Volume, VolumeError

# One for the check that visitors share, and one for a check that must start after a push.
CHECK_THREADS = 2


@dataclass
class Problem:
    """`message` and `fix` may name the remote, so they are only for those who manage it."""

    kind: str
    message: str
    fix: str

    @property
    def title(self) -> str:
        return self.kind.replace("_", " ").capitalize()


@dataclass
class Health:
    ok: bool
    lag_seconds: float
    problems: list[Problem]

    @property
    def is_unreachable(self) -> bool:
        return any(problem.kind == "unreachable" for problem in self.problems)

    def without_details(self) -> Health:
        kinds = dict.fromkeys(problem.kind for problem in self.problems)
        return Health(self.ok, self.lag_seconds, [Problem(kind, "", "") for kind in kinds])


class Monitor:
    """No answer is kept, so a page shows the remote as it is now."""

    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._threads = ThreadPoolExecutor(CHECK_THREADS, "graft-health")
        self._latest: asyncio.Future[Health] | None = None

    async def check(self) -> Health:
        """Joins the check that is under way, so that a crowd of visitors costs no more than one."""
        if self._latest is None or self._latest.done():
            return await self.check_afresh()
        return await asyncio.shield(self._latest)

    async def check_afresh(self) -> Health:
        self._latest = asyncio.wrap_future(self._threads.submit(self._ask))
        # One request may stop waiting while others still want the answer.
        return await asyncio.shield(self._latest)

    def _ask(self) -> Health:
        try:
            [(text,)] = self._volume.query("SELECT graft_health()")
        except VolumeError as error:
            return Health(False, 0, [Problem("check_failed", str(error), "")])
        answer = json.loads(text)
        problems = [
            Problem(each["kind"], each["message"], each["fix"]) for each in answer["problems"]
        ]
        return Health(answer["ok"], answer["lag_seconds"], problems)
