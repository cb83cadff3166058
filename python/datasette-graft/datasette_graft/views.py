"""The history page, and what its links and buttons do."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from datasette import Forbidden, NotFound, Response
from datasette.utils import format_bytes, tilde_decode

from datasette_graft import past, permissions
from datasette_graft.database import LiveDatabase
from datasette_graft.health import Health
from datasette_graft.links import history_url
from datasette_graft.permissions import HISTORY, MANAGE
from datasette_graft.timeline import PAGE_VERSIONS, Page
from datasette_graft.volume import VolumeError

# After this long the history page is sent without the remote's answer, and fetches it by itself.
PATIENCE_S = 5
# For each button in a version's panel: its command's arguments, and what to say when it is done.
ACTIONS = {
    "tag": (("name", "version"), "Tagged version {version} as {name}."),
    "untag": (("name",), "Removed the tag {name} from version {version}."),
    "fork": (("name", "version"), "Forked version {version} as {name}."),
    "restore": (
        ("version",),
        "Restored version {restored_from} as version {version}. Earlier versions are still here.",
    ),
}


async def history(datasette: Any, request: Any) -> Any:
    db = await _database(datasette, request, HISTORY)
    manager = await permissions.allowed(datasette, request.actor, MANAGE, db.name)
    before = _number(request.args, "before")
    wanted = _number(request.args, "version")
    read_page = partial(db.timeline.page, before, wanted, _number(request.args, "tables"))
    patience_s = None if "wait" in request.args else PATIENCE_S
    health, outcome = await _ask_remote(db, read_page, patience_s)

    page = problem = selected = newer = None
    if isinstance(outcome, Page):
        page, before = outcome, outcome.before
        selected = next((entry for entry in page.entries if entry.version == wanted), None)
    elif outcome:
        problem = _explain("The history cannot be read just now", outcome, manager)
    status = db.status()
    if before and before + PAGE_VERSIONS <= status["remote_version"]:
        newer = before + PAGE_VERSIONS
    context = {
        "status": status if manager else {**status, "remote": None, "last_error": None},
        "health": health if manager or not health else health.without_details(),
        "size": format_bytes(db.size),
        "is_manager": manager,
        "can_act": manager and db.volume.writable,
        "page": page,
        "before": before,
        "newer": newer,
        "selected": selected,
        "problem": problem,
        "wait_url": f"{history_url(db)}?wait=1&{request.query_string}",
    }
    return await _render(db, request, "graft_history.html", context)


async def _ask_remote(
    db: LiveDatabase, read_page: Callable[[], Awaitable[Page]], patience_s: float | None
) -> tuple[Health | None, Page | VolumeError | None]:
    """Checks the health while the page is read. None stands for an answer that has yet to come."""

    async def read() -> Page | VolumeError:
        try:
            return await read_page()
        except VolumeError as error:
            return error

    async def check() -> Health:
        health = await db.monitor.check()
        if health.is_unreachable:
            reading.cancel()
        return health

    reading = asyncio.create_task(read())
    checking = asyncio.create_task(check())
    _, pending = await asyncio.wait([reading, checking], timeout=patience_s)
    for task in pending:
        task.cancel()
    health = checking.result() if checking.done() else None
    if reading.cancelled():
        return health, VolumeError("the remote does not answer")
    return health, reading.result() if reading.done() else None


async def browse(datasette: Any, request: Any) -> Any:
    db = await _database(datasette, request, HISTORY)
    try:
        version = await past.open_at(db, request.args.get("at") or "now")
    except VolumeError as error:
        manager = await permissions.allowed(datasette, request.actor, MANAGE, db.name)
        problem = _explain("No version could be opened at that point", error, manager)
        return _fail(db, request, request.args, problem)
    return Response.redirect(datasette.urls.database(version.name))


async def confirm_restore(datasette: Any, request: Any) -> Any:
    db = await _database(datasette, request, MANAGE)
    point = request.args.get("version", "")
    try:
        target = await db.volume.status_at(point)
    except VolumeError as error:
        return _fail(db, request, request.args, f"Cannot restore: {error}")
    return await _confirm(db, request, "restore", target["version"], time=target["time"])


async def confirm_untag(datasette: Any, request: Any) -> Any:
    db = await _database(datasette, request, MANAGE)
    name = request.args.get("name", "")
    try:
        tag = await db.timeline.tag(name)
    except VolumeError as error:
        return _fail(db, request, request.args, f"Cannot untag: {error}")
    details = {"tag": name, "time": tag.time, "is_last_keeper": tag.is_last_keeper}
    return await _confirm(db, request, "untag", tag.version, **details)


async def act(datasette: Any, request: Any) -> Any:
    db = await _database(datasette, request, MANAGE)
    if request.method != "POST":
        return Response.text("Use POST.", status=405, headers={"Allow": "POST"})
    if _is_from_elsewhere(request.headers):
        raise Forbidden("The request came from another site.")

    action, form = request.url_vars["action"], await request.post_vars()
    try:
        level, message = await (_push(db) if action == "push" else _run(db, action, form))
    except VolumeError as error:
        return _fail(db, request, form, f"Cannot {action}: {error}")
    datasette.add_message(request, message, level)
    return _go_back(db, form)


async def _push(db: LiveDatabase) -> tuple[int, str]:
    """With nothing to upload, a push succeeds without asking the remote, and so proves nothing."""
    had_commits = db.status()["unpushed"] > 0
    version = (await db.volume.command("push"))["version"]
    health = await db.monitor.check_afresh()
    if not health.ok:
        done = "The commits were uploaded" if had_commits else "There was nothing to push"
        return db.ds.ERROR, f"{done}, but checking the remote found a problem. See below."
    if had_commits:
        return db.ds.INFO, f"Pushed. The remote is at version {version}."
    return db.ds.INFO, "There was nothing to push. The remote has every commit."


async def _run(db: LiveDatabase, action: str, form: Any) -> tuple[int, str]:
    fields, done = ACTIONS[action]
    arguments = [form.get(field, "") for field in fields]
    # The name of an existing tag was not typed, so any spaces around it are part of it.
    if action != "untag":
        arguments = [argument.strip() for argument in arguments]
    return db.ds.INFO, done.format(**await db.volume.command(action, *arguments))


async def _confirm(db: LiveDatabase, request: Any, action: str, version: int, **more: Any) -> Any:
    before = _number(request.args, "before")
    context = {
        "action": action,
        "version": version,
        "status": db.status(),
        "before": before,
        "back": history_url(db, before=before, version=version),
    }
    return await _render(db, request, "graft_confirm.html", {**context, **more})


async def _render(db: LiveDatabase, request: Any, template: str, context: dict[str, Any]) -> Any:
    context = {"name": db.name, "url": history_url(db), **context}
    html = await db.ds.render_template(template, context, request=request)
    # In another site's frame, a button could be clicked unawares.
    headers = {"Cache-Control": "private, no-store", "X-Frame-Options": "SAMEORIGIN"}
    return Response.html(html, headers=headers)


def _go_back(db: LiveDatabase, fields: Any) -> Any:
    """Redirects to the page of the timeline, and the row, that a form was sent from."""
    before = _number(fields, "before")
    return Response.redirect(history_url(db, before=before, version=_number(fields, "version")))


def _fail(db: LiveDatabase, request: Any, fields: Any, message: str) -> Any:
    db.ds.add_message(request, message, db.ds.ERROR)
    return _go_back(db, fields)


async def _database(datasette: Any, request: Any, permission: str) -> LiveDatabase:
    name = tilde_decode(request.url_vars["database"])
    if not await permissions.allowed(datasette, request.actor, permission, name):
        raise Forbidden(permission)
    db = datasette.databases.get(name)
    if not isinstance(db, LiveDatabase):
        raise NotFound("There is no such Graft database.")
    return db


def _is_from_elsewhere(headers: dict[str, str]) -> bool:
    """Datasette 0.65 checks its CSRF token only on a request that has cookies."""
    if site := headers.get("sec-fetch-site"):
        return site in ("cross-site", "same-site")
    # Over plain HTTP, browsers send only this.
    return "origin" in headers and headers["origin"].partition("://")[2] != headers.get("host")


def _number(fields: Any, name: str) -> int | None:
    text = fields.get(name, "")
    return int(text) if text.isdecimal() and len(text) < 19 else None


def _explain(summary: str, error: VolumeError, manager: bool) -> str:
    return f"{summary}: {error}" if manager else f"{summary}."
