"""A configured volume, and the two kinds of connection to it: the plugin's own, and Datasette's."""

from __future__ import annotations

import asyncio
import functools
import json
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any, TypeVar

from datasette.utils.sqlite import sqlite3

import graft
from graft import _uri
from graft._connection import OPEN_PREFIX

READER_THREADS = 8
COMMAND_THREADS = 4

T = TypeVar("T")


class VolumeError(Exception):
    """Its text may name the remote, so it is only for those who manage the database."""


class GuardedConnection(sqlite3.Connection):
    """Refuses Graft's pragmas, whatever other authorizer Datasette or a plugin sets later."""

    def set_authorizer(self, authorizer: Any) -> None:
        def guard(action: int, name: str | None, *details: object) -> Any:
            if action == sqlite3.SQLITE_PRAGMA and str(name).lower().startswith("graft_"):
                return sqlite3.SQLITE_DENY
            return authorizer(action, name, *details) if authorizer else sqlite3.SQLITE_OK

        super().set_authorizer(guard)


class Volume:
    def __init__(self, path: str, options: Mapping[str, object]) -> None:
        """Fails unless the volume exists, so that a misspelt name is not served as empty."""
        _load()
        self.path, self._options = path, options
        self.writable = options.get("mode") != "ro" and "at" not in options
        # While it is open, new versions are pulled in the background.
        self._watcher, self._watcher_lock = self._open(mode="ro"), threading.Lock()
        # A remote that hangs would fill asyncio's own few threads, and the whole site needs those.
        self._readers = ThreadPoolExecutor(READER_THREADS, "graft-read")
        self._commands = ThreadPoolExecutor(COMMAND_THREADS, "graft-command")

    def status(self) -> Any:
        """It never waits for the network."""
        with self._watcher_lock:
            return json.loads(self._watcher.execute("PRAGMA graft_status").fetchone()[0])

    def connect_for_datasette(self, *, write: bool = False, at: int | None = None) -> Any:
        """A connection on which no SQL reaches Graft's commands, or learns of the remote."""
        mode = "rw" if write and self.writable else "ro"
        connection = self._open(GuardedConnection, mode=mode, at=at, functions="off")
        connection.set_authorizer(None)
        return connection

    def query(self, sql: str, *parameters: object, at: object = None) -> list[Any]:
        """Runs the plugin's own SQL, which may wait for the remote."""
        return self._run(sql, parameters, mode="ro", at=at)

    async def read(self, function: Callable[..., T], *arguments: object, **options: object) -> T:
        """Calls a function that may wait for the remote, such as `query`, off the event loop."""
        return await asyncio.wrap_future(self._readers.submit(function, *arguments, **options))

    async def status_at(self, point: str) -> Any:
        [(answer,)] = await self.read(self.query, "PRAGMA graft_status", at=point)
        return json.loads(answer)

    async def command(self, name: str, *arguments: object) -> Any:
        sql = f"SELECT graft_{name}({', '.join('?' * len(arguments))})"
        mode = "rw" if self.writable else "ro"
        running = self._commands.submit(self._run, sql, arguments, mode=mode)
        [(answer,)] = await asyncio.wrap_future(running)
        return json.loads(answer)

    def _run(self, sql: str, parameters: tuple[object, ...], **options: object) -> list[Any]:
        # Under `manual`, opening and closing neither pull nor push.
        with closing(self._open(sync="manual", **options)) as connection:
            try:
                return list(connection.execute(sql, parameters))
            except sqlite3.Error as error:
                raise VolumeError(str(error)) from None

    def _open(self, factory: Any = sqlite3.Connection, **options: object) -> Any:
        given = {name: value for name, value in options.items() if value is not None}
        try:
            uri = _uri.build(self.path, {**self._options, **given})
            return sqlite3.connect(uri, uri=True, check_same_thread=False, factory=factory)
        except (sqlite3.Error, TypeError, ValueError) as error:
            raise VolumeError(str(error).removeprefix(OPEN_PREFIX)) from None


@functools.cache
def _load() -> None:
    # Datasette prefers pysqlite3 where it is installed, and that has a SQLite of its own.
    with closing(sqlite3.connect(":memory:")) as scratch:
        graft.load(scratch)
