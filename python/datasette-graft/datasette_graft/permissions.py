"""Who may do what, in each of Datasette's two permission systems.

History needs `execute-sql` as well, which already reads every table. So a past version needs no
rules for its tables: it is open to whoever may see the history, and closed to everyone else.
"""

from __future__ import annotations

from contextvars import ContextVar
from typing import Any

from datasette import hookspecs
from datasette.utils import actor_matches_allow

from datasette_graft.database import PastDatabase

HISTORY = "graft-history"
MANAGE = "graft-manage"
READING = ("view-database", "view-table", "execute-sql")

RULES_ARE_SQL = hasattr(hookspecs, "permission_resources_sql")
if RULES_ARE_SQL:
    from datasette.permissions import Action, PermissionSQL
    from datasette.resources import DatabaseResource

# Set while asking about a live database for a past one, whose own rules would ask again.
_asking = ContextVar("asking", default=False)


async def allowed(datasette: Any, actor: Any, action: str, database: str) -> bool:
    if RULES_ARE_SQL:
        resource = DatabaseResource(database)
        return bool(await datasette.allowed(action=action, resource=resource, actor=actor))

    async def check(action: str, resource: str | None, default: bool | None) -> Any:
        return await datasette.permission_allowed(actor, action, resource, default=default)

    visible = await check("view-database", database, None)
    if visible is None:
        visible = await check("view-instance", None, True)
    return bool(
        visible
        and await check("execute-sql", database, True)
        and await check(HISTORY, database, True)
        and (action == HISTORY or await check(MANAGE, database, False))
    )


def permission_allowed(datasette: Any, actor: Any, action: str, resource: Any) -> Any:
    """Datasette 0.65 has no `permissions` in its configuration, so they are read here as in 1.0."""

    async def decide() -> bool | None:
        name = resource[0] if isinstance(resource, (tuple, list)) else resource
        db = datasette.databases.get(name) if isinstance(name, str) else None
        if isinstance(db, PastDatabase):
            return action in READING and await allowed(datasette, actor, HISTORY, db.live.name)
        if action not in (HISTORY, MANAGE):
            return None
        for scope in (name, None):
            rules = datasette.metadata("permissions", database=scope) or {}
            if action in rules:
                return bool(actor_matches_allow(actor, rules[action]))
        return True if actor and actor.get("id") == "root" else None

    return decide


def register_actions() -> list[Any]:
    def action(name: str, description: str, also_requires: str) -> Any:
        return Action(
            name=name,
            description=description,
            resource_class=DatabaseResource,
            also_requires=also_requires,
        )

    return [
        action(HISTORY, "See sync state and history, and browse past versions", "execute-sql"),
        action(MANAGE, "Push, tag, untag, fork and restore, and see the remote", HISTORY),
    ]


async def permission_resources_sql(datasette: Any, actor: Any, action: str) -> Any:
    if action == HISTORY and not datasette.default_deny:
        return PermissionSQL.allow(reason=f"default allow for {HISTORY}")
    past = [db for db in datasette.databases.values() if isinstance(db, PastDatabase)]
    if not past or _asking.get():
        return None

    token = _asking.set(True)
    try:
        readable = {
            name: action in READING and await allowed(datasette, actor, HISTORY, name)
            for name in {db.live.name for db in past}
        }
    finally:
        _asking.reset(token)
    rules = (
        f"SELECT :graft_{at} AS parent, NULL AS child, {readable[db.live.name]:d} AS allow,"
        f" 'a past version follows {HISTORY}' AS reason"
        for at, db in enumerate(past)
    )
    names = {f"graft_{at}": db.name for at, db in enumerate(past)}
    return PermissionSQL(sql=" UNION ALL ".join(rules), params=names)
