"""The notice on every page of a past version, which leads to its history and to restoring it."""

from __future__ import annotations

import json
from typing import Any

from datasette_graft import permissions
from datasette_graft.database import PastDatabase
from datasette_graft.links import history_url, restore_url


async def script(db: PastDatabase, actor: Any) -> str:
    """Datasette 0.65 has no way into every page other than a script."""
    live = db.live
    time = db.status()["time"].replace("T", " ").removesuffix("Z")
    text = f"This is version {db.version} of {live.name}, from {time} UTC."
    links = [("Back to its history", history_url(live, version=db.version))]
    is_manager = await permissions.allowed(db.ds, actor, permissions.MANAGE, live.name)
    if is_manager and live.volume.writable:
        links.append(("Restore this version…", restore_url(live, db.version)))
    values = json.dumps([text, links]).replace("<", "\\u003c")
    return f"""{{
        const [text, links] = {values};
        const make = (tag, fields) => Object.assign(document.createElement(tag), fields);
        const banner = make("p", {{className: "message-warning graft-banner"}});
        banner.style.cssText = "display: flex; flex-wrap: wrap; gap: 0.3rem 1rem";
        banner.style.overflowWrap = "anywhere";
        banner.append(text);
        for (const [textContent, href] of links) {{
            banner.append(make("a", {{textContent, href, style: "color: inherit"}}));
        }}
        document.querySelector("section.content").before(banner);
    }}"""
