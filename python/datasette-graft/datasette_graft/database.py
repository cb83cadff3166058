"""Volumes as Datasette's databases: the newest version, or one in the past.

Datasette counts rows and tries out facets unasked, which would download a replica whole. While
much of one is missing, those queries are answered as if they had run out of time.
"""

from __future__ import annotations

import asyncio
import re
import threading
from collections.abc import Callable
from typing import Any

from datasette.database import Database, QueryInterrupted
from datasette.utils.sqlite import sqlite3

from datasette_graft.health import Monitor
from datasette_graft.timeline import Timeline
from datasette_graft.volume import Volume, VolumeError

# A database that lacks no more than this is simply read.
CHEAP_BYTES = 1 << 20
# The total that suggested facets are measured against. Datasette lets this one take any time.
FACET_TOTAL = re.compile(r"select count\(\*\) from \((select \* from \()?select [^*]")
WHOLE_TABLE_COUNT = re.compile(r"select count\(\*\) from (?!.* where )", re.DOTALL)
SCHEMA_VERSION = "PRAGMA schema_version"


class GraftDatabase(Database):
    def __init__(self, datasette: Any, volume: Volume) -> None:
        # Datasette would hash an immutable database's file, and offer it for download.
        super().__init__(datasette, path=volume.path, is_mutable=True)
        self.volume = volume

    def status(self) -> Any:
        return self.volume.status()

    @property
    def size(self) -> int:
        status = self.status()
        return int(status["pages"] * status["page_size"])

    @property
    def mtime_ns(self) -> None:
        """The file is only a marker, so its time says nothing."""

    async def execute(self, sql: str, params: Any = None, *args: Any, **options: Any) -> Any:
        # What a visitor asks for is always run with `truncate`.
        if not (args or options.get("truncate")):
            limit = options.get("custom_time_limit")
            is_suggestion = limit == self.ds.setting("facet_suggest_time_limit_ms")
            if FACET_TOTAL.match(sql):
                if self._is_cold():
                    return await super().execute("select 0")
            elif (is_suggestion or WHOLE_TABLE_COUNT.match(sql)) and self._is_cold():
                raise QueryInterrupted("most of the database has not been downloaded", sql, params)
        return await super().execute(sql, params, *args, **options)

    def _is_cold(self) -> bool:
        status = self.status()
        return bool((status["pages"] - status["cached_pages"]) * status["page_size"] > CHEAP_BYTES)


class LiveDatabase(GraftDatabase):
    def __init__(self, datasette: Any, volume: Volume) -> None:
        super().__init__(datasette, volume)
        self.timeline = Timeline(volume)
        self.monitor = Monitor(volume)

    def connect(self, write: bool = False) -> Any:
        try:
            connection = self.volume.connect_for_datasette(write=write)
        except VolumeError as error:
            # Datasette shows the text to any visitor, and logs the cause.
            raise RuntimeError(f"{self.name} cannot be opened") from error
        if write:
            connection.isolation_level = "IMMEDIATE"
        return connection


class PastDatabase(GraftDatabase):
    """It has one connection, which closes when the last request lets go of the object.

    Datasette's own connections last as long as its threads. Each would also have to ask the remote
    for the version, and a failure there would fail every page of the site.
    """

    def __init__(self, live: LiveDatabase, version: int, status: Any) -> None:
        super().__init__(live.ds, live.volume)
        self.live, self.version, self._status = live, version, status
        self._connection = self.connect()
        self._lock, self._prepared = threading.Lock(), False
        try:
            [(self._schema_version,)] = self._connection.execute(SCHEMA_VERSION)
            self._connection.execute("SELECT * FROM sqlite_master").fetchall()
        except sqlite3.Error as error:
            raise VolumeError(str(error)) from None

    def status(self) -> Any:
        return self._status

    def connect(self, write: bool = False) -> Any:
        return self.volume.connect_for_datasette(at=self.version)

    def close(self) -> None:
        """Datasette calls this on removal, when requests may still be reading."""

    async def execute(self, sql: str, *args: Any, **options: Any) -> Any:
        # It is asked before every page of the site, even once this version has been collected.
        if sql == SCHEMA_VERSION:
            sql = f"select {self._schema_version} as schema_version"
        return await super().execute(sql, *args, **options)

    async def execute_fn(self, fn: Callable[[Any], Any]) -> Any:
        def run() -> Any:
            with self._lock:
                if not self._prepared:
                    self.ds._prepare_connection(self._connection, self.name)
                    self._prepared = True
                return fn(self._connection)

        return await asyncio.to_thread(run)

    # What `execute` calls in Datasette 1.0.
    _execute_fn = execute_fn
