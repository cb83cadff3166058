"""Turns a path and Python values into the URI that SQLite opens. Any text stays text."""

from __future__ import annotations

import os
from collections.abc import Mapping
from datetime import datetime, timedelta
from urllib.parse import quote

DURATIONS = ("interval", "max_lag", "max_unpushed", "retain", "timeout", "hedge")
OPTIONS = (
    *("remote", "endpoint", "region", "conditional", "name", "at", "mode", "sync", "functions"),
    *("handover", "on_diverge", "root", "author", "cache_limit", "key_file", *DURATIONS),
)
SECRETS = ("key", "token")


def build(path: str | bytes | os.PathLike[str], options: Mapping[str, object]) -> str:
    """A string that starts with `file:` is a URI already. An option of None is left out."""
    if isinstance(path, str) and path.startswith("file:"):
        start = path + ("&" if "?" in path else "?")
    elif os.fsdecode(path) in ("", ":memory:"):
        raise ValueError("a Graft database needs the path of a file")
    else:
        start = f"file:{_escape(path)}?"
    # SQLite ignores a parameter that it does not know, so a misspelt one must be caught here.
    for name in options:
        if name in SECRETS:
            raise TypeError(f"the {name} is a secret, and not an option; set GRAFT_{name.upper()}")
        if name not in OPTIONS:
            raise TypeError(f"unknown option {name!r}; the options are {', '.join(OPTIONS)}")
    given = {name: _spell(name, value) for name, value in options.items() if value is not None}
    return start + "vfs=graft" + "".join(f"&{name}={_escape(text)}" for name, text in given.items())


def _spell(name: str, value: object) -> str:
    if isinstance(value, datetime):
        # As everywhere in Python, a time with no zone is local.
        return value.astimezone().isoformat()
    if isinstance(value, timedelta):
        span = f"{value.total_seconds() * 1000:.0f}ms"
        return f"{span} ago" if name == "at" else span
    if isinstance(value, (int, float)) and name in DURATIONS:
        return f"{value * 1000:.0f}ms"
    return os.fsdecode(value) if isinstance(value, (bytes, os.PathLike)) else str(value)


def _escape(text: str | bytes | os.PathLike[str]) -> str:
    raw = os.fsencode(text)
    if b"\0" in raw:
        # SQLite would drop the rest.
        raise ValueError("embedded null byte")
    return quote(raw, safe="")
