"""Serves Graft volumes in Datasette. This file is the plugin's hooks, and nothing else."""

from __future__ import annotations

from typing import Any

from datasette import hookimpl

from datasette_graft import banner, config, past, permissions, views
from datasette_graft.database import LiveDatabase, PastDatabase
from datasette_graft.links import history_url


@hookimpl
def startup(datasette: Any) -> None:
    config.add_databases(datasette)


@hookimpl
def register_routes() -> list[tuple[str, Any]]:
    page = r"^/-/graft/(?P<database>[^/]+)"
    return [
        (page + r"$", views.history),
        (page + r"/browse$", views.browse),
        (page + r"/confirm-restore$", views.confirm_restore),
        (page + r"/confirm-untag$", views.confirm_untag),
        (page + r"/(?P<action>push|tag|untag|fork|restore)$", views.act),
    ]


@hookimpl
def asgi_wrapper(datasette: Any) -> Any:
    return lambda app: past.opening_on_demand(datasette, app)


@hookimpl
def database_actions(datasette: Any, actor: Any, database: str) -> Any:
    async def links() -> list[dict[str, str]]:
        db = datasette.databases.get(database)
        if not isinstance(db, LiveDatabase):
            return []
        if not await permissions.allowed(datasette, actor, permissions.HISTORY, db.name):
            return []
        return [{"href": history_url(db), "label": "Sync and history"}]

    return links


@hookimpl
def extra_body_script(datasette: Any, database: str | None, request: Any) -> Any:
    db = datasette.databases.get(database)
    if not isinstance(db, PastDatabase):
        return None
    return banner.script(db, request.actor if request else None)


# A plugin may not name a hook that its Datasette lacks.
if permissions.RULES_ARE_SQL:
    register_actions = hookimpl(permissions.register_actions)
    permission_resources_sql = hookimpl(permissions.permission_resources_sql)
else:
    # The last answer wins.
    permission_allowed = hookimpl(permissions.permission_allowed, trylast=True)
