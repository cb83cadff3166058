"""A volume's history a page at a time: versions, their tags and forks, and the tables changed."""

from __future__ import annotations

import asyncio
import functools
from dataclasses import dataclass, field
from typing import Any

from datasette_graft.volume import Volume, VolumeError

PAGE_VERSIONS = 20
NO_LIMIT = 2**63 - 1
# Finding the tables means reading the changed pages, so for more than this it waits to be asked.
CHEAP_BYTES = 1 << 20
CACHED_DIFFS = 1000

LOG = """SELECT version, time, transactions, pages_changed, restored_from, author, message
    FROM graft_log WHERE version < ? LIMIT ?"""
TAGS = "SELECT name, version, time FROM graft_tags ORDER BY name"
IS_RETAINED = "SELECT 1 FROM graft_log WHERE version = ?"
FORKS = "SELECT name, parent_version FROM graft_volumes WHERE parent = ? ORDER BY name"
CHANGES = """SELECT coalesce(tbl_name, name) FROM graft_diff(?, ?) LEFT JOIN sqlite_master
    USING (name) GROUP BY 1 ORDER BY sum(pages_changed) DESC, 1"""
TABLES = "SELECT name FROM sqlite_master WHERE type = 'table' ORDER BY name"


@dataclass
class Entry:
    """One that is past `retain`, and kept by a tag or a fork, has no `transactions`."""

    version: int
    time: str | None = None
    transactions: int | None = None
    pages_changed: int = 0
    restored_from: int | None = None
    author: str | None = None
    message: str | None = None
    tags: list[str] = field(default_factory=list)
    forks: list[str] = field(default_factory=list)
    tables: list[str] | None = None
    is_large: bool = False

    @property
    def can_be_opened(self) -> bool:
        """What a fork keeps of an expired version can be read only through that fork."""
        return self.transactions is not None or bool(self.tags)


@dataclass
class Tag:
    version: int
    time: str
    # Whether its version can no longer be opened once this tag is removed.
    is_last_keeper: bool


@dataclass
class Page:
    entries: list[Entry]
    has_more: bool
    # Every entry is below this version. None on the newest page.
    before: int | None


class Timeline:
    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._tables = functools.lru_cache(CACHED_DIFFS)(self._find_tables)

    async def page(self, before: int | None, wanted: int | None, expanded: int | None) -> Page:
        """The newest versions below `before`, or those from `wanted` down if it is further back.

        The tables of `expanded` are found at any cost.
        """
        status = self._volume.status()
        log, tags, forks = await asyncio.gather(
            self._query(LOG, before or NO_LIMIT, PAGE_VERSIONS + 1),
            self._query(TAGS),
            self._query(FORKS, status["name"]),
        )
        if wanted and len(log) > PAGE_VERSIONS and wanted < log[PAGE_VERSIONS - 1][0]:
            before = wanted + 1
            log = await self._query(LOG, before, PAGE_VERSIONS + 1)
        entries = {row[0]: Entry(*row) for row in log[:PAGE_VERSIONS]}
        has_more = len(log) > PAGE_VERSIONS
        shown = range(min(entries) if has_more else 0, before or NO_LIMIT)
        for name, version, time in tags:
            if version in shown:
                entries.setdefault(version, Entry(version, time)).tags.append(name)
        for name, version in forks:
            if version in shown:
                entries.setdefault(version, Entry(version)).forks.append(name)

        retained = {row[0] for row in log}
        comparable = [
            entry
            for entry in entries.values()
            if entry.can_be_opened and (entry.version - 1 in retained or entry.version == 1)
        ]
        await asyncio.gather(*(self._compare(entry, status, expanded) for entry in comparable))
        return Page(sorted(entries.values(), key=lambda entry: -entry.version), has_more, before)

    async def tag(self, name: str) -> Tag:
        tags = await self._query(TAGS)
        for found, version, time in tags:
            if found == name:
                is_only_tag = sum(other == version for _, other, _ in tags) == 1
                is_retained = bool(await self._query(IS_RETAINED, version))
                return Tag(version, time, is_last_keeper=is_only_tag and not is_retained)
        raise VolumeError(f'there is no tag "{name}"')

    async def _query(self, sql: str, *parameters: object) -> list[Any]:
        return await self._volume.read(self._volume.query, sql, *parameters)

    async def _compare(self, entry: Entry, status: Any, expanded: int | None) -> None:
        is_large = entry.pages_changed * status["page_size"] > CHEAP_BYTES
        if is_large and entry.version not in (1, expanded):
            entry.is_large = True
            return
        try:
            entry.tables = await self._volume.read(self._tables, status["volume"], entry.version)
        except VolumeError:
            # It may just have been collected. The rest of the page is still worth showing.
            entry.tables = None

    def _find_tables(self, volume_id: str, version: int) -> list[str]:
        """`volume_id` is there for the cache's key."""
        if version == 1:
            rows = self._volume.query(TABLES, at=version)
        else:
            rows = self._volume.query(CHANGES, version - 1, version, at=version)
        return [name for (name,) in rows]
