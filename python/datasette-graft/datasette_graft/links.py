"""The addresses of the plugin's pages."""

from __future__ import annotations

from urllib.parse import urlencode

from datasette.utils import tilde_encode

from datasette_graft.database import LiveDatabase


def history_url(db: LiveDatabase, *, before: int | None = None, version: int | None = None) -> str:
    """`before` chooses a page of the timeline, and `version` a row to scroll to."""
    given = {"before": before, "version": version}
    query = urlencode({name: value for name, value in given.items() if value})
    path = db.ds.urls.path(f"/-/graft/{tilde_encode(db.name)}")
    return f"{path}{'?' if query else ''}{query}{f'#v{version}' if version else ''}"


def restore_url(db: LiveDatabase, version: int) -> str:
    """The page that asks whether to restore a version."""
    return f"{history_url(db)}/confirm-restore?version={version}"
