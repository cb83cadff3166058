"""A real Datasette with the plugin installed. The cookie `actor` says who is asking."""

import json
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from harness.machine import Machine
from harness.paths import VENV
from harness.web import Reply, WebServer

# The flag that each release takes its configuration from.
RELEASES = {"stable": "--metadata", "alpha": "--config"}
ADMIN = "actor=admin"

LOGIN_PLUGIN = """
from datasette import hookimpl

@hookimpl
def actor_from_request(request):
    return {"id": request.cookies["actor"]} if "actor" in request.cookies else None
"""


def command(machine: Machine, release: str, packages: Path, config: Any) -> list[str | Path]:
    (machine.dir / "plugins").mkdir(exist_ok=True)
    (machine.dir / "plugins" / "login.py").write_text(LOGIN_PLUGIN)
    (machine.dir / "config.json").write_text(json.dumps(config))
    machine.env["PYTHONPATH"] = str(packages)
    return [
        *(VENV / f"datasette-{release}" / "bin" / "python", "-m", "datasette", "serve"),
        *("--host=127.0.0.1", "--port=0", "--root", "--plugins-dir=plugins"),
        *(RELEASES[release], "config.json"),
        # On a busy machine, the default of a second would fail honest queries.
        *("--setting", "sql_time_limit_ms", "30000"),
    ]


def configuration(volumes: Any, **rest: Any) -> Any:
    return {
        "plugins": {"datasette-graft": {"databases": volumes}},
        "permissions": {"graft-manage": {"id": "admin"}},
        **rest,
    }


class Site(WebServer):
    def query(self, sql: str, database: str = "app", **headers: str) -> Reply:
        return self.get(f"/{database}.json?{urlencode({'sql': sql, '_shape': 'array'})}", **headers)

    def history(self, database: str, query: str = "", **headers: str) -> Reply:
        """The history page, complete however long the remote takes."""
        return self.get(f"/-/graft/{database}?wait=1&{query}", **headers)

    def rows(self, table: str, **headers: str) -> Any:
        return self.get(f"{table}.json?_shape=array", **headers).json()
