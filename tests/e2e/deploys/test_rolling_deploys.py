"""A Django site under gunicorn is deployed again and again, while visitors keep writing."""

import itertools
import shutil
import signal
import sys
import threading
import time
from contextlib import ExitStack, closing
from http.client import HTTPException

import pytest

from harness import ROOT, wait_until, with_remote
from harness.web import WebServer

GUNICORN = [
    sys.executable,
    "-m",
    "gunicorn",
    "--bind=127.0.0.1:0",
    "--workers=2",
    "site_under_test",
]
# The example, with a transaction that reads before it writes, and errors shown by SQLite's name.
SITE = """
import guestbook
from django.db import OperationalError, connection, transaction
from django.conf import settings
from django.http import HttpResponse
from django.urls import path

settings.DATABASES["default"]["OPTIONS"]["transaction_mode"] = {mode!r}
application = guestbook.application

def sign(request):
    try:
        with transaction.atomic():
            return guestbook.entries(request) if guestbook.Entry.objects.count() >= 0 else None
    except OperationalError as error:
        return HttpResponse(error.__cause__.sqlite_errorname, status=503)

guestbook.urlpatterns.append(path("sign", sign))
"""


class Visitors:
    """Keeps posting to one instance of the site, as a load balancer would."""

    numbers = itertools.count()

    def __init__(self, site):
        self.site, self.acknowledged, self.errors = site, [], []
        self._draining = threading.Event()
        self._threads = [threading.Thread(target=self._post, daemon=True) for _ in range(2)]
        for thread in self._threads:
            thread.start()

    def _post(self):
        while not self._draining.wait(0.02):
            text = f"entry {next(self.numbers)}"
            try:
                reply = self.site.post("/sign", {"text": text})
            except (OSError, HTTPException) as error:
                self.errors.append(repr(error))
                return
            if reply.status == 200:
                self.acknowledged.append(text)
            else:
                self.errors.append(reply.text)

    def wait_for_writes(self):
        before = len(self.acknowledged)
        wait_until(lambda: len(self.acknowledged) >= before + 10, "it has written", timeout_s=60)

    def drain(self):
        self._draining.set()
        for thread in self._threads:
            thread.join()


def deploy(new_machine, site_packages, mode, endings):
    """Returns the visitors of each instance, in order, with how that instance ended."""

    def start():
        machine = new_machine()
        machine.env |= {"PYTHONPATH": str(site_packages), "GRAFT_REMOTE": machine.options["remote"]}
        shutil.copy(ROOT / "examples/guestbook.py", machine.dir)
        (machine.dir / "site_under_test.py").write_text(SITE.format(mode=mode))
        machine.output([sys.executable, "guestbook.py"])
        visitors = Visitors(sites.enter_context(closing(WebServer(machine, GUNICORN))))
        visitors.wait_for_writes()
        return visitors

    ended = []
    with ExitStack() as sites:
        old = start()
        for ending in endings:
            new = start()
            old.wait_for_writes()
            if ending == "kill":
                old.site.signal(signal.SIGKILL)
            elif ending == "freeze":
                old.site.signal(signal.SIGSTOP)
                new.wait_for_writes()
                time.sleep(1)
                old.site.signal(signal.SIGCONT)
            old.drain()
            old.site.stop()
            new.wait_for_writes()
            ended.append((old, ending))
            old = new
        old.drain()
        old.site.stop()
    return [*ended, (old, "clean")]


def entries(machine, name):
    replica = machine.connect(name, mode="ro")
    assert replica.is_intact()
    return set(replica.column("SELECT text FROM guestbook_entry"))


def schedule(deploys):
    return list(itertools.islice(itertools.cycle(["clean", "kill", "clean", "freeze"]), deploys))


@with_remote("seaweed")
@pytest.mark.timeout(1200)
@pytest.mark.parametrize(
    ("mode", "endings"),
    [
        ("IMMEDIATE", schedule(4)),
        ("DEFERRED", ["clean"] * 2),
        pytest.param("IMMEDIATE", schedule(20), marks=pytest.mark.soak),
        pytest.param("DEFERRED", schedule(20), marks=pytest.mark.soak),
    ],
    ids=["immediate", "deferred", "immediate-20", "deferred-20"],
)
def test_rolling_deploys_lose_nothing(new_machine, site_packages, mode, endings):
    instances = deploy(new_machine, site_packages, mode, endings)

    auditor = new_machine()
    in_volume = entries(auditor, "guestbook.db")
    forks = [volume["name"] for volume in auditor.graft("ls") if volume["rescue_of"]]
    rescued = set().union(*(entries(auditor, fork) for fork in forks))
    assert len(forks) <= endings.count("freeze")
    # As in WAL mode, a transaction that has read fails if another has the lock or has committed.
    allowed = {"SQLITE_BUSY_SNAPSHOT", "SQLITE_BUSY"} if mode == "DEFERRED" else set()
    for visitors, ending in instances:
        if ending == "clean":
            assert set(visitors.errors) <= allowed
            assert set(visitors.acknowledged) <= in_volume
        elif ending == "freeze":
            assert set(visitors.acknowledged) <= in_volume | rescued
