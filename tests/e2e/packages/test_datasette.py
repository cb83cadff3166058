"""The Datasette plugin over HTTP, on the stable release and on the newest 1.0 alpha."""

import re
import textwrap
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from harness import MB, ROOT, SECRET_KEY, wait_until, within
from harness.datasette import ADMIN, Site, configuration

GRAFT_SQL = [
    *(f"graft_{name}()" for name in ("status", "push", "pull", "fetch", "hydrate", "verify")),
    *(f"graft_{name}()" for name in ("reset", "checkpoint", "gc", "health")),
    *(f"graft_{name}('1')" for name in ("export", "fork", "tag", "untag", "restore", "note")),
    *(f"* from {name}" for name in ("graft_log", "graft_tags", "main.GRAFT_VOLUMES")),
    "* from graft_diff(1, 1)",
    # SQLite does not ask an authorizer about this one.
    "1 from graft_volumes join (select 'app.db' as name) using (name)",
]


def versions_on(reply):
    assert reply.status == 200, reply.text
    return [int(version) for version in re.findall(r'<li id="v(\d+)"', reply.text)]


def test_cold_replica_is_browsed_without_being_downloaded(db, lab, serve):
    db.fill(30)
    db.publish("CREATE TABLE t(x); INSERT INTO t VALUES (1)")
    db.publish("UPDATE blobs SET data = zeroblob(1000) WHERE id % 8 = 0")
    db.publish("INSERT INTO t VALUES (2)")
    lab.take_counts()

    site = serve()
    pages = ["/", "/app", "/app/blobs", "/app/blobs/20000", "/-/databases.json", "/-/graft/app"]
    for page in [*pages, "/app-at-1", "/app-at-1/blobs"]:
        assert site.get(page).status == 200, page
    assert lab.take_counts()["bytes_down"] < 3 * MB

    assert "Find the changed tables" in site.history("app").text
    assert site.history("app", "tables=2").text.count("<code>blobs</code>") == 2
    assert site.query("select count(*) from blobs").json() == [{"count(*)": 30 * 1024}]


def test_new_versions_and_tables_appear_with_no_restart(pushed, serve):
    site = serve({"shop": {"path": "copy.db", "name": "app.db", "interval": "100ms"}})
    assert site.rows("/shop/t") == [{"rowid": 1, "x": 1}]
    assert "1 row" in site.get("/shop").text

    pushed.publish("INSERT INTO t VALUES (2); CREATE TABLE later(y)")
    wait_until(lambda: len(site.rows("/shop/t")) == 2, "the row appears")
    wait_until(lambda: "/shop/later" in site.get("/shop").text, "the table appears")


def test_visitors_sql_cannot_reach_graft(pushed, lab, server, serve):
    pushed.publish("CREATE VIEW sly AS SELECT graft_status() AS status")
    site = serve({"app": {"sync": "manual"}})
    databases = ("app", "app-at-2")
    for database in databases:
        assert site.rows(f"/{database}/t") == [{"rowid": 1, "x": 1}]
    files = set(server.dir.iterdir())
    lab.take_counts()

    for database in databases:
        for sql in [*GRAFT_SQL, "* from sly"]:
            reply = site.query(f"select {sql}", database, cookie=ADMIN)
            assert reply.status == 400, sql
            assert "no such" in reply.text, sql
        for sql in ["pragma graft_push", "delete from t", "vacuum into 'copy'"]:
            assert site.query(sql, database).status == 400, sql
        assert site.query("with x as (select 1) delete from t", database).status == 400
    assert site.query("select graft_status()", "_memory").status == 400
    assert lab.take_counts()["requests"] == 0
    assert set(server.dir.iterdir()) == files
    assert site.rows("/app/t") == [{"rowid": 1, "x": 1}]


def test_canned_write_is_pushed_but_cannot_use_graft_pragmas(pushed, server, serve):
    queries = {
        "add": {"sql": "insert into t values (2)", "write": True},
        "leak": {"sql": "pragma graft_export = 'leak.db'", "write": True},
    }
    site = serve(databases={"app": {"queries": queries}})
    site.post("/app/leak", {})
    site.post("/app/add", {})
    wait_until(lambda: pushed.pull() == 2, "the write is pushed")
    assert pushed.column("SELECT x FROM t") == [1, 2]
    assert not (server.dir / "leak.db").exists()


def test_only_a_manager_sees_the_remote_even_in_errors(pushed, lab, serve):
    site = serve({"app": {"timeout": "1s"}})
    assert site.rows("/app-at-1/t") == site.rows("/app/t")
    assert "s3://graft/tenant" in site.history("app", cookie=ADMIN).text
    assert "tenant" not in site.history("app").text

    lab.fault = lambda verb, key: "403"
    public, private = site.history("app"), site.history("app", cookie=ADMIN)
    assert "The history cannot be read just now" in public.text
    assert "tenant" not in public.text
    assert "tenant" in re.search("just now: (.*)", private.text)[1]
    assert SECRET_KEY not in private.text + site.log()
    assert site.rows("/app/t") == [{"rowid": 1, "x": 1}]


def test_visitors_waiting_for_a_hung_remote_hold_up_nobody_else(pushed, lab, serve):
    queries = {"add": {"sql": "insert into t values (2)", "write": True}}
    site = serve({"app": {"timeout": "60s"}}, databases={"app": {"queries": queries}})
    site.post("/app/add", {})
    wait_until(lambda: pushed.pull() == 2, "the write is pushed")
    assert site.rows("/app-at-1/t") == [{"rowid": 1, "x": 1}]

    with ThreadPoolExecutor(40) as visitors, lab.stall() as waiting:
        pages = [visitors.submit(site.history, "app") for _ in range(40)]
        assert waiting.wait(30)
        with within(20):
            assert "The remote has not answered yet" in site.get("/-/graft/app").text
            assert site.get("/-/static-plugins/datasette_graft/history.css").status == 200
            site.post("/app/add", {})
            assert len(site.rows("/app/t")) == 3
        assert not any(page.done() for page in pages)
    assert {page.result().status for page in pages} == {200}


def test_diverged_database_is_shown_with_its_fix(pushed, server, serve):
    server.connect().sql("UPDATE t SET x = 2")
    pushed.publish("UPDATE t SET x = 3")
    text = serve({"app": {"sync": "manual"}}).history("app", cookie=ADMIN).text
    assert '"graft-state unhealthy">Diverged<' in text
    assert "reset" in text.partition("What to do:")[2]


def test_rescue_fork_is_a_problem_whose_details_only_a_manager_sees(pushed, server, serve):
    other = server.connect("other.db", name="app.db")
    other.sql("UPDATE t SET x = 2")
    pushed.publish("UPDATE t SET x = 3")
    fork = other.graft("reset")["saved_as"]
    site = serve()
    assert fork in site.history("app", cookie=ADMIN).text.partition("Rescue fork:")[2]
    assert "Rescue fork:</strong> only someone who manages" in site.history("app").text


def test_database_that_is_read_only_or_fixed_at_a_version_is_healthy(pushed, serve):
    pushed.publish("UPDATE t SET x = 2")
    volumes = {"frozen": {"path": "app.db", "mode": "ro"}, "old": {"path": "app.db", "at": 1}}
    site = serve(volumes)
    for name in volumes:
        assert "graft-error" not in site.history(name, cookie=ADMIN).text


def test_buttons_need_the_permission_and_a_request_from_the_site(pushed, serve):
    site = serve()
    assert "<button class=" not in site.history("app").text.partition("graft-status")[2]
    form = {"name": "x", "version": 1}
    for action in ("push", "tag", "untag", "fork", "restore"):
        url = f"/-/graft/app/{action}"
        assert site.post(url, form).status == 403
        assert site.post(url, form, cookie=ADMIN, origin="http://localhost:1").status == 403
        assert site.get(f"{url}?name=x&version=1", cookie=ADMIN).status == 405
    for action in ("restore", "untag"):
        assert site.get(f"/-/graft/app/confirm-{action}?name=x&version=1").status == 403
    assert "confirm-restore" not in site.get("/app-at-1").text
    assert pushed.pull() == 1
    assert pushed.sql("SELECT * FROM graft_tags") == []
    assert pushed.column("SELECT name FROM graft_volumes") == ["app.db"]


def test_another_site_cannot_press_buttons_that_are_open_to_all(pushed, serve):
    site = serve(permissions={"graft-manage": True})
    url = "/-/graft/app/tag"
    assert site.post(url, {"name": "a", "version": 1}, sec_fetch_site="cross-site").status == 403
    assert site.post(url, {"name": "a", "version": 1}, origin="http://localhost:1").status == 403
    assert site.post(url, {"name": "b", "version": 1}, sec_fetch_site="same-origin").status == 302
    assert pushed.column("SELECT name FROM graft_tags") == ["b"]


def test_past_versions_are_as_private_as_their_database(pushed, serve):
    admin = {"id": "admin"}
    rules = {
        "private": {"allow": admin},
        "partly": {"allow_sql": admin, "tables": {"t": {"allow": admin}}},
        "recent": {"permissions": {"graft-history": admin}},
    }
    site = serve({name: {"path": "app.db"} for name in rules}, databases=rules)
    for name in rules:
        assert site.get(f"/{name}-at-1/t").status == 404
        assert site.rows(f"/{name}-at-1/t", cookie=ADMIN) == [{"rowid": 1, "x": 1}]
        for page in (f"/{name}-at-1", f"/{name}-at-1/t.json", f"/{name}-at-1/t/1"):
            assert site.get(page).status == 403, page
        assert site.query("select * from t", f"{name}-at-1").status == 403
        assert site.history(name).status == 403
        assert site.get(f"/-/graft/{name}/browse?at=1").status == 403
    assert "-at-1" not in site.get("/").text
    assert site.get("/recent/t").status == 200


def test_every_version_of_a_long_history_can_be_listed_and_read(pushed, serve):
    for version in range(2, 24):
        pushed.publish("UPDATE t SET x = ?", version)
    site = serve()
    assert versions_on(site.history("app")) == list(range(23, 3, -1))
    assert versions_on(site.history("app", "before=4")) == [3, 2, 1]

    for version in [*range(1, 12), 1]:
        assert site.rows(f"/app-at-{version}/t") == [{"rowid": 1, "x": version}]
    assert site.get("/-/databases.json").text.count("app-at-") <= 2 * 8
    # Only 0.65 serves its catalog.
    assert 'app-at-2"' not in site.get("/_internal/tables.json", cookie="actor=root").text
    assert site.get("/app-at-99").status == 404
    assert site.get("/-/graft/_memory").status == 404


def test_tag_older_than_the_retained_history_is_still_shown(pushed, serve):
    pushed.graft("tag", "launch")
    pushed.publish("UPDATE t SET x = 2")
    pushed.publish("UPDATE t SET x = 3")
    pushed.graft("gc", "retain=0")
    site = serve()
    assert versions_on(site.history("app")) == [3, 1]
    assert site.rows("/app-at-1/t") == [{"rowid": 1, "x": 1}]


def test_version_that_only_a_fork_keeps_has_no_link_or_button(pushed, serve):
    pushed.graft("fork", "staging.db")
    pushed.publish("UPDATE t SET x = 2")
    pushed.graft("gc", "retain=0")
    reply = serve().history("app", cookie=ADMIN)
    assert versions_on(reply) == [2, 1]
    row = reply.text.partition('<li id="v1"')[2].partition("</li>")[0]
    assert not re.search("<a |<form", row)
    assert "staging.db" in row
    assert "Only a fork keeps its pages" in row


def test_version_that_only_a_tag_keeps_can_be_tagged_forked_and_restored(pushed, serve):
    pushed.graft("tag", "launch")
    pushed.publish("UPDATE t SET x = 2")
    pushed.graft("gc", "retain=0")
    site = serve(permissions={"graft-manage": True})
    asked = site.get("/-/graft/app/confirm-restore?version=1")
    assert "Restore version 1 of app?" in asked.text
    for action in ("tag", "fork", "restore"):
        site.post(f"/-/graft/app/{action}", {"name": "again", "version": 1})
    assert pushed.column("SELECT name FROM graft_tags ORDER BY 1") == ["again", "launch"]
    assert pushed.column("SELECT parent_version FROM graft_volumes WHERE name = 'again'") == [1]
    assert site.rows("/app/t") == [{"rowid": 1, "x": 1}]


def test_untag_warns_when_the_version_would_be_lost(pushed, serve):
    pushed.graft("tag", "launch")
    pushed.graft("tag", " spaced ")
    pushed.publish("UPDATE t SET x = 2")
    pushed.graft("tag", "newest")
    pushed.graft("gc", "retain=0")
    site = serve(permissions={"graft-manage": True})

    def warns(name):
        reply = site.get(f"/-/graft/app/confirm-untag?name={name}")
        assert "Remove the tag “" in reply.text
        return "can never be opened" in reply.text

    assert not warns("newest")
    assert not warns("launch")
    site.post("/-/graft/app/untag", {"name": " spaced "})
    assert pushed.column("SELECT name FROM graft_tags ORDER BY 1") == ["launch", "newest"]
    assert warns("launch")


def test_confirming_what_does_not_exist_leads_back_to_the_timeline(pushed, serve):
    site = serve()
    for query in ("", "?version=9&name=x", "?version=%00&name=%00", "?version=%C2%B2&before=-1"):
        for action in ("restore", "untag"):
            reply = site.get(f"/-/graft/app/confirm-{action}{query}", cookie=ADMIN)
            assert versions_on(reply) == [1], (action, query)


def test_past_version_that_cannot_be_read_does_not_break_the_site(db, lab, serve):
    db.fill(2)
    db.push()
    db.publish("CREATE TABLE t(x); INSERT INTO t VALUES (1)")
    site = serve({"app": {"timeout": "1s"}})
    assert site.rows("/app/t") == [{"rowid": 1, "x": 1}]

    lab.fault = lambda verb, key: "403" if "/segments/" in key else None
    assert site.get("/app-at-1").status == 404
    assert site.get("/").status == 200


def test_root_manages_by_default_unless_the_volume_is_read_only(pushed, serve):
    site = serve({"app": {}, "frozen": {"path": "app.db", "mode": "ro"}}, permissions={})
    root = "actor=root"
    assert "graft-restore" in site.history("app", cookie=root).text
    assert "graft-restore" not in site.history("app", cookie=ADMIN).text
    assert "graft-restore" not in site.history("frozen", cookie=root).text
    assert "confirm-restore" in site.get("/app-at-1", cookie=root).text
    assert "confirm-restore" not in site.get("/frozen-at-1", cookie=root).text
    assert "which you do not have" in site.history("app", cookie=ADMIN).text
    assert "served read-only" in site.history("frozen", cookie=root).text


def test_configuration_in_the_guide_gives_root_the_buttons(laptop, server, datasette_command):
    laptop.connect("shop.db").publish("CREATE TABLE t(x)")
    guide = (ROOT / "docs" / "guides" / "datasette.md").read_text()
    samples = re.findall(r"```yaml\n(.*?) *```", guide, re.DOTALL)
    assert len(samples) == 2
    text = "".join(map(textwrap.dedent, samples))
    command = datasette_command({})
    # Datasette reads YAML from a file of any name.
    config = server.dir / "config.json"
    config.write_text(text.replace("s3://bucket/prefix", server.options["remote"]))

    with closing(Site(server, command)) as site:
        for actor in ("actor=root", ADMIN):
            assert "graft-restore" in site.history("shop", cookie=actor).text, actor
        assert site.history("shop").status == 403


def test_mistake_in_the_configuration_stops_startup_and_is_named(pushed, server, datasette_command):
    mistakes = [
        ({"missing": {}}, [], 'no volume named "missing.db"'),
        ({"app": {"remot": "x"}}, [], "unknown option 'remot'"),
        ({"app": {"token": SECRET_KEY}}, [], "set GRAFT_TOKEN"),
        ({"_memory": {"path": "app.db"}}, [], "another database has that name"),
        ({"app": {}}, ["--crossdb"], "--crossdb"),
    ]
    for databases, flags, expected in mistakes:
        result = server.run([*datasette_command(configuration(databases)), *flags, "--get=/"])
        assert result.returncode == 1
        assert expected in result.stderr
        assert "Traceback" not in result.stderr
        assert SECRET_KEY not in result.stderr
