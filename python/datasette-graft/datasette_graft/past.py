"""Past versions, each served as a database named like `shop-at-12` for as long as it is in use."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from typing import Any

from datasette import Request
from datasette.plugins import pm
from datasette.utils import await_me_maybe, tilde_decode

from datasette_graft import permissions
from datasette_graft.database import LiveDatabase, PastDatabase
from datasette_graft.volume import VolumeError

MOST_OPEN = 8
PATH = re.compile(r"/(?P<database>[^/.]+)-at-(?P<version>[1-9][0-9]{0,18})($|[/.])")


async def open_at(live: LiveDatabase, point: str) -> PastDatabase:
    datasette = live.ds
    status = await live.volume.status_at(point)
    db = await live.volume.read(PastDatabase, live, status["version"], status)
    name = f"{live.name}-at-{db.version}"
    if name in datasette.databases:
        existing = datasette.databases[name]
        if not isinstance(existing, PastDatabase):
            raise VolumeError(f"another database is named {name}")
        return existing

    opened = [other for other in datasette.databases.values() if isinstance(other, PastDatabase)]
    if len(opened) >= MOST_OPEN:
        datasette.remove_database(opened[0].name)
    datasette.add_database(db, name)
    # The public `refresh_schemas` may decline, and the version would then seem to have no tables.
    async with datasette._refresh_schemas_lock:
        await datasette._refresh_schemas()
        await _forget_closed(datasette)
    return db


async def _forget_closed(datasette: Any) -> None:
    """Datasette 0.65 keeps the schema of each database that it has ever served in memory."""
    if catalog := datasette.databases.get("_internal"):
        served = json.dumps(list(datasette.databases))
        closed = "database_name NOT IN (SELECT value FROM json_each(?))"
        for table in ("foreign_keys", "indexes", "columns", "tables", "databases"):
            await catalog.execute_write(f"DELETE FROM {table} WHERE {closed}", [served])


def opening_on_demand(datasette: Any, app: Any) -> Any:
    """Makes a link to a past version work after a restart, or after others have displaced it."""

    async def wrapped(scope: Any, receive: Any, send: Any) -> None:
        if scope["type"] == "http":
            await _open_what_is_asked_for(datasette, Request(scope, receive))
        await app(scope, receive, send)

    return wrapped


async def _open_what_is_asked_for(datasette: Any, request: Any) -> None:
    path = "/" + request.path.removeprefix(datasette.setting("base_url")).lstrip("/")
    if not (asked := PATH.match(path)):
        return
    name, version = tilde_decode(asked["database"]), asked["version"]
    live = datasette.databases.get(name)
    if not isinstance(live, LiveDatabase) or f"{name}-at-{version}" in datasette.databases:
        return
    actor = await _actor(datasette, request)
    if await permissions.allowed(datasette, actor, permissions.HISTORY, name):
        # Datasette goes on to say that there is no such database.
        with suppress(VolumeError):
            await open_at(live, version)


async def _actor(datasette: Any, request: Any) -> Any:
    """Datasette has not yet worked out who is asking."""
    answers = pm.hook.actor_from_request(datasette=datasette, request=request)
    actors = [await await_me_maybe(answer) for answer in answers]
    return next(filter(None, actors), request.actor)
