import itertools
import socket
import sys
import textwrap
from contextlib import ExitStack, closing

import pytest

pytest.register_assert_rewrite("harness")

from harness import EXTENSION, Machine, Process, Remote, datasette, wheel  # noqa: E402
from harness.azurite import Azurite  # noqa: E402
from harness.mount import Mount  # noqa: E402
from harness.proxy import Proxy  # noqa: E402
from harness.replicator import Site  # noqa: E402
from harness.s3lab import Lab  # noqa: E402
from harness.seaweed import Seaweed  # noqa: E402
from harness.stores import Garage, Minio, Rclone  # noqa: E402

# These modules also run through a proxy: with an admin token, and with a write token.
THROUGH_A_PROXY = {
    "test_divergence": ["proxy-writer"],
    "test_encryption": ["proxy"],
    "test_forks": ["proxy"],
    "test_gc": ["proxy"],
    "test_history_tables": ["proxy"],
    "test_pull": ["proxy-writer"],
    "test_reset": ["proxy"],
    "test_restore": ["proxy"],
    "test_round_trip": ["proxy", "proxy-writer"],
    "test_sync_commit": ["proxy"],
    "test_tags": ["proxy"],
    "test_time_travel": ["proxy"],
}
# These do so only in `make soak`.
SLOW_THROUGH_A_PROXY = {
    "test_forks_20_deep_survive_gc_and_deletion_of_their_ancestors",
    "test_gc_killed_at_each_request_is_finished_by_the_next",
}


def default_kind(fixture_names):
    return "lab" if "lab" in fixture_names else "directory"


def pytest_generate_tests(metafunc):
    chosen = metafunc.definition.get_closest_marker("remotes")
    proxied = not chosen or chosen.kwargs["proxied"]
    marks = [pytest.mark.soak] if metafunc.function.__name__ in SLOW_THROUGH_A_PROXY else []
    proxies = THROUGH_A_PROXY.get(metafunc.module.__name__, []) if proxied else []
    proxies = [pytest.param(kind, marks=marks) for kind in proxies]
    if "remote" in metafunc.fixturenames and (chosen or proxies):
        kinds = chosen.args if chosen else [default_kind(metafunc.fixturenames)]
        metafunc.parametrize("remote", [*kinds, *proxies], indirect=True)


def pytest_addoption(parser):
    parser.addoption("--valgrind", action="store_true", help="run SQLite's processes under it")


def pytest_sessionstart(session):
    Process.under_valgrind = session.config.getoption("valgrind")
    if not EXTENSION.exists():
        raise pytest.UsageError(f"{EXTENSION} is missing: run `make` first")


@pytest.fixture(scope="session")
def dead_endpoint():
    """A loopback URL that refuses connections: its port is reserved, and nothing listens."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{reserved.getsockname()[1]}"


@pytest.fixture(scope="session")
def seaweed(tmp_path_factory):
    with closing(Seaweed(tmp_path_factory.mktemp("seaweed"))) as server:
        yield server


@pytest.fixture(scope="session")
def minio(tmp_path_factory):
    with closing(Minio(tmp_path_factory.mktemp("minio"))) as server:
        yield server


@pytest.fixture(scope="session")
def garage(tmp_path_factory):
    with closing(Garage(tmp_path_factory.mktemp("garage"))) as server:
        yield server


@pytest.fixture(scope="session")
def rclone(tmp_path_factory):
    with closing(Rclone(tmp_path_factory.mktemp("rclone"))) as server:
        yield server


@pytest.fixture(scope="session")
def azurite(tmp_path_factory):
    with closing(Azurite(tmp_path_factory.mktemp("azurite"))) as server:
        yield server


@pytest.fixture(scope="session")
def wheels(tmp_path_factory):
    """The wheels of graft-vfs and datasette-graft, made as `make wheels` makes them."""
    return wheel.build(tmp_path_factory.mktemp("wheels"))


@pytest.fixture(scope="session")
def site_packages(wheels, tmp_path_factory):
    """A directory with both installed, for any Python's PYTHONPATH."""
    return wheel.unpack(wheels, tmp_path_factory.mktemp("site-packages"))


@pytest.fixture
def python(laptop, site_packages):
    """Runs a script that must succeed, with `graft` imported. Returns what it prints."""
    laptop.env |= {"PYTHONPATH": str(site_packages), "GRAFT_REMOTE": laptop.options["remote"]}

    def run(script, interpreter=sys.executable):
        source = "import graft, json, sqlite3\n" + textwrap.dedent(script)
        return laptop.output([interpreter, "-c", source])

    return run


@pytest.fixture
def lab():
    with closing(Lab()) as server:
        yield server


@pytest.fixture
def new_proxy(tmp_path, lab, dead_endpoint):
    """Starts proxies in front of the lab, each on a machine of its own."""
    proxies = []

    def start(*flags, keyed=False, env=()):
        host = Machine(tmp_path / f"proxy{len(proxies)}", lab.remote(), dead_endpoint)
        host.env.update(env)
        proxies.append(Proxy(host, *flags, keyed=keyed))
        return proxies[-1]

    yield start
    for proxy in proxies:
        proxy.close()


@pytest.fixture
def proxy(new_proxy):
    """A proxy that needs no token. Machines use the lab directly, unless given `proxy.remote()`."""
    return new_proxy()


@pytest.fixture
def remote(request, tmp_path):
    """What `with_remote` chose; else the lab, if the test asks for it; else a directory."""
    kind = getattr(request, "param", default_kind(request.fixturenames))
    if kind.startswith("proxy"):
        proxy = request.getfixturevalue("new_proxy")(keyed=True)
        return proxy.remote_for_all("write" if kind == "proxy-writer" else "admin")
    if kind == "directory":
        return Remote(str(tmp_path / "bucket"))
    if kind == "gcs":
        return request.getfixturevalue("lab").gcs_remote()
    return request.getfixturevalue(kind).remote()


@pytest.fixture
def new_machine(tmp_path, remote, dead_endpoint):
    """Makes empty machines that share the test's remote."""
    machines, numbers = [], itertools.count(1)

    def make(remote=remote):
        machines.append(Machine(tmp_path / f"machine{next(numbers)}", remote, dead_endpoint))
        return machines[-1]

    yield make
    for machine in machines:
        machine.dispose()


@pytest.fixture
def laptop(new_machine):
    return new_machine()


@pytest.fixture
def server(new_machine):
    return new_machine()


@pytest.fixture
def start_mount(server):
    """Runs `graft mount` on the server, with more arguments if given."""
    with ExitStack() as mounts:
        yield lambda *arguments: mounts.enter_context(closing(Mount(server, *arguments)))


@pytest.fixture
def mount(pushed, start_mount):
    """The remote of `pushed`, mounted on the server."""
    return start_mount()


@pytest.fixture
def site(laptop, remote):
    """The laptop, as a user of Litestream has it."""
    return Site(laptop, remote)


@pytest.fixture
def other_site(server, remote):
    return Site(server, remote)


@pytest.fixture
def db(laptop):
    """The laptop's `app.db`, empty."""
    return laptop.connect()


@pytest.fixture
def pushed(db):
    """The laptop's `app.db` at version 1, where `t(x)` holds one row: 1."""
    db.sql("CREATE TABLE t(x); INSERT INTO t VALUES (1)")
    assert db.push() == 1
    return db


@pytest.fixture
def assert_replicates(new_machine):
    """Pushes, then checks that a fresh replica is sound and equal. Returns the replica."""

    def check(db, path="app.db"):
        db.push()
        replica = new_machine().connect(path)
        assert db.is_intact()
        assert replica.is_intact()
        assert replica.value("SELECT count(*) FROM sqlite_schema") > 0
        assert replica.digest() == db.digest()
        return replica

    return check


@pytest.fixture(params=datasette.RELEASES)
def datasette_command(request, server, site_packages):
    """Gives the command that serves a configuration on the server, once for each release."""
    server.env["GRAFT_REMOTE"] = server.options["remote"]
    return lambda config: datasette.command(server, request.param, site_packages, config)


@pytest.fixture
def serve(server, datasette_command):
    """Starts Datasette on `app.db`, or the volumes given. Keywords are further configuration."""
    with ExitStack() as sites:

        def start(volumes=None, **config):
            command = datasette_command(datasette.configuration(volumes or {"app": {}}, **config))
            return sites.enter_context(closing(datasette.Site(server, command)))

        yield start
