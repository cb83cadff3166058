"""The command line's verbs: beside an application, and with nothing but a remote and a name."""

import json
import re

import pytest

from harness import CLI, SECRET_KEY, CliError, Remote, with_remote


def test_every_verb_has_help_with_an_example(laptop):
    listing = laptop.output([CLI, "--help"]).partition("Commands:")[2].partition("\n\n")[0]
    verbs = set(re.findall(r"^  (\w+)", listing, re.MULTILINE)) - {"help"}
    assert len(verbs) >= 24
    for verb in verbs:
        assert re.search(rf"Examples?:\n.*graft {verb}", laptop.output([CLI, verb, "--help"])), verb


def test_completions_complete_a_verb(laptop):
    script = laptop.output([CLI, "completions", "bash"])
    ask = "COMP_WORDS=(graft hyd); COMP_CWORD=1; _graft graft hyd graft; echo $COMPREPLY"
    assert laptop.output(["bash"], f"{script}\n{ask}") == "hydrate"
    for shell in ("zsh", "fish"):
        assert "hydrate" in laptop.output([CLI, "completions", shell])


def test_verbs_work_beside_a_running_application(pushed, laptop):
    pushed.sql("INSERT INTO t VALUES (2)")
    assert "ahead, with 1 transaction to push" in laptop.cli("status", "app.db").stdout
    pushed.sql("BEGIN; INSERT INTO t VALUES ('uncommitted')")
    assert laptop.graft("push", "app.db") == {"version": 2}
    assert laptop.graft("sql", "app.db", "SELECT x FROM t") == [{"x": 1}, {"x": 2}]
    pushed.sql("ROLLBACK")

    assert laptop.graft("restore", "app.db", 1)["version"] == 3
    assert pushed.column("SELECT x FROM t") == [1]
    assert laptop.graft("checkpoint", "app.db") == {"version": 3}
    assert laptop.graft("status", "app.db").keys() == pushed.status().keys()


@with_remote("directory", "seaweed")
def test_verbs_work_with_only_a_remote_and_a_name_and_leave_nothing(pushed, server):
    pushed.publish("INSERT INTO t VALUES (2)")
    assert server.graft("status", "app.db")["version"] == 2
    assert server.graft("fetch", "app.db") == {"remote_version": 2}
    assert server.graft("tag", "app.db", "first", "--at", 1)["version"] == 1
    assert [tag["name"] for tag in server.graft("tag", "app.db")] == ["first"]
    assert server.graft("diff", "app.db", "first") == [{"name": "t", "pages_changed": 1}]
    assert server.graft("fork", "app.db", "fork.db", "--at", "first")["version"] == 1
    assert server.graft("restore", "app.db", "--at", "first")["restored_from"] == 1
    assert server.graft("untag", "app.db", "first")["version"] == 1
    assert [entry["version"] for entry in server.graft("log", "app.db")] == [3, 2, 1]
    assert server.graft("verify", "app.db")["ok"]
    assert server.graft("gc", "app.db", "--retain", 0, "--dry-run")["deleted_objects"] > 0
    assert server.graft("export", "app.db", "old.db", "--at", 2)["bytes"] == 8192

    assert server.connect_plain("old.db").column("SELECT x FROM t") == [1, 2]
    assert [path.name for path in server.dir.iterdir()] == ["old.db"]
    assert not list((server.dir.parent / "tmp").iterdir())
    with pytest.raises(CliError, match="already exists"):
        server.graft("export", "app.db", "old.db")
    assert server.graft("export", "app.db", "old.db", "--force")["version"] == 3


def test_pull_and_hydrate_make_a_replica_that_works_offline(pushed, server, lab):
    pushed.fill(2)
    pushed.push()
    assert server.graft("pull", "app.db") == {"version": 2}
    assert server.graft("hydrate", "app.db")["cached_pages"] == pushed.status()["pages"]
    lab.fault = lambda verb, key: "drop"
    assert server.connect().digest() == pushed.digest()


def test_exit_status_tells_failure_usage_and_divergence_apart(pushed, laptop, server):
    assert laptop.cli("status", "missing.db").returncode == 1
    assert laptop.cli("status").returncode == 2
    server.connect().publish("INSERT INTO t VALUES ('theirs')")
    pushed.sql("INSERT INTO t VALUES ('ours')")
    for command in (["push", "app.db"], ["pull", "app.db"], ["sql", "app.db", "DELETE FROM t"]):
        result = laptop.cli(*command)
        assert (result.returncode, result.stdout) == (3, "")
        assert "reset" in result.stderr
    assert laptop.graft("reset", "app.db")["saved_as"]
    assert pushed.column("SELECT x FROM t") == [1, "theirs"]


def test_log_says_when_there_is_more_and_only_then(pushed, laptop):
    pushed.publish("INSERT INTO t VALUES (2)")
    pushed.graft("tag", "second")
    _, newest, more = laptop.cli("log", "app.db", "-n", 1).stdout.splitlines()
    assert re.fullmatch(r"2 .* tag second", newest)
    assert more == "(-n 0 lists all)"
    assert "lists all" not in laptop.cli("log", "app.db", "-n", 2).stdout
    laptop.connect("new.db")
    assert laptop.cli("log", "new.db").stdout == "Nothing has been pushed yet.\n"


def test_ls_draws_the_tree_of_forks(pushed, server):
    for parent, fork in [("app.db", "a"), ("a", "a1"), ("app.db", "b\x1b[2J")]:
        server.graft("fork", parent, fork)
    rows = server.output([CLI, "ls", server.options["remote"]]).splitlines()[1:]
    names = [re.split(r" +\d{4}-", row)[0] for row in rows]
    assert names == ["app.db", "├── a", "│   └── a1", "└── b\\u{1b}[2J"]
    assert {volume["name"]: volume["parent"] for volume in server.graft("ls")}["a1"] == "a"


def test_ls_of_a_misspelt_place_is_an_error(pushed, server):
    with pytest.raises(CliError, match='"bukcet" is not a directory'):
        server.graft("ls", "bukcet")
    assert len(server.graft("ls", "app.db")) == 1


def test_rm_waits_for_the_application_and_spares_forks(pushed, laptop, server):
    pushed.graft("fork", "fork.db")
    assert laptop.cli("rm", "app.db").returncode == 1
    with pytest.raises(CliError, match="in use"):
        laptop.graft("rm", "app.db", "--yes")
    assert len(server.graft("ls")) == 2

    pushed.exit()
    laptop.graft("rm", "app.db", "--yes")
    assert not list(laptop.dir.iterdir())
    assert [volume["name"] for volume in server.graft("ls")] == ["fork.db"]
    assert server.connect("fork.db").value("SELECT x FROM t") == 1


def test_remote_moves_a_database_and_its_history_to_s3(new_machine, seaweed):
    s3 = seaweed.remote()
    laptop, server = new_machine(Remote("", s3.env)), new_machine(s3)
    db = laptop.connect(remote=None)
    db.publish("CREATE TABLE t(x); INSERT INTO t VALUES (1)")
    db.graft("tag", "first")
    db.fill(2)
    db.push()
    db.sql("INSERT INTO t VALUES ('unpushed')")
    assert laptop.graft("remote", "app.db") == {"remote": str(laptop.dir / "graft-remote")}

    assert laptop.graft("remote", "app.db", s3.url)["copied_objects"] > 0
    (laptop.dir / "graft-remote").rename(laptop.dir / "gone")
    db.publish("INSERT INTO t VALUES ('after')")
    assert server.connect().digest() == db.digest()
    assert server.connect("past.db", name="app.db", at="first").column("SELECT x FROM t") == [1]
    assert server.graft("verify", "app.db")["ok"]


def test_remote_refuses_one_where_the_name_is_taken(pushed, laptop, new_machine, tmp_path):
    other = new_machine(Remote(str(tmp_path / "other")))
    other.connect().publish("CREATE TABLE theirs(x)")
    with pytest.raises(CliError, match=r"app\.db"):
        laptop.graft("remote", "app.db", tmp_path / "other")
    assert pushed.status()["remote"] == laptop.options["remote"]
    assert other.graft("verify", "app.db")["ok"]


def diagnose(machine, *arguments):
    result = machine.cli("--json", "--timeout=2s", "doctor", *arguments)
    assert SECRET_KEY not in result.stdout + result.stderr
    report = json.loads(result.stdout)
    assert result.returncode == (0 if report["ok"] else 1)
    return {check["name"]: check for check in report["checks"] if check["result"] != "ok"}


def test_doctor_passes_a_sound_setup_and_leaves_nothing_in_it(pushed, laptop, lab):
    keys = lab.keys()
    assert diagnose(laptop, "app.db").keys() <= {"latency"}
    assert lab.keys() == keys
    report = laptop.cli("doctor", "app.db").stdout
    for check in ("configuration", "credentials", "latency", "conditional writes", "database"):
        assert check in report


def test_doctor_warns_of_a_remote_on_the_same_disk(pushed, laptop):
    assert "same disk" in diagnose(laptop, "app.db")["safety"]["detail"]


def test_doctor_tells_missing_certificates_from_bad_credentials(laptop, lab):
    laptop.env |= {"SSL_CERT_FILE": "/dev/null", "SSL_CERT_DIR": laptop.env["TMPDIR"]}
    laptop.env["AWS_ENDPOINT_URL"] = lab.url.replace("http:", "https:")

    problems = diagnose(laptop)

    assert "ca-certificates" in problems["certificates"]["detail"]
    assert "credentials" not in problems


def test_doctor_gives_the_stores_own_error_code(laptop, lab):
    lab.fault = lambda verb, key: "400" if verb == "PUT" else None
    assert "KMS.DisabledException" in diagnose(laptop)["conditional writes"]["detail"]


def test_doctor_says_how_to_fix_each_failure(laptop, lab):
    lab.delay = 0.3
    assert "nearer region" in diagnose(laptop)["latency"]["fix"]
    lab.delay, lab.honour_conditions = 0, False
    assert "If-None-Match" in diagnose(laptop)["conditional writes"]["fix"]
    lab.fault = lambda verb, key: "403" if verb == "PUT" else None
    assert "PutObject" in diagnose(laptop)["conditional writes"]["fix"]
    lab.access_keys = set()
    assert "give credentials" in diagnose(laptop)["credentials"]["fix"]
    lab.fault = lambda verb, key: "drop"
    assert "endpoint" in diagnose(laptop)["credentials"]["fix"]
    (laptop.dir / "graft.toml").write_text('synk = "auto"')
    assert "synk" in diagnose(laptop)["configuration"]["detail"]
