"""The Datasette plugin's page, clicked through in headless Chromium."""

import re
import threading
from pathlib import Path

import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By

from harness import wait_until
from harness.browser import start_browser

MARKUP = "<img src=x onerror=\"document.title='ran'\">&'</script>"


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    with start_browser(tmp_path_factory.mktemp("chromium")) as browser:
        yield browser


@pytest.fixture
def phone(chromium):
    """The browser, with a screen that is 320 px wide."""
    screen = {"width": 320, "height": 600, "deviceScaleFactor": 1, "mobile": False}
    chromium.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    yield chromium
    chromium.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


class Page:
    def __init__(self, browser, site, path):
        self.browser = browser
        browser.get(site.url + "/-/versions")
        browser.delete_all_cookies()
        browser.add_cookie({"name": "actor", "value": "admin"})
        self.leave_by(lambda: browser.get(site.url + path))

    def find(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def texts(self, selector):
        return [found.text for found in self.browser.find_elements(By.CSS_SELECTOR, selector)]

    def follow(self, selector):
        self.leave_by(self.find(selector).click)

    def leave_by(self, step):
        self.browser.execute_script("window.isOld = true")
        step()
        loaded = "return !window.isOld && document.readyState == 'complete'"
        wait_until(lambda: self.browser.execute_script(loaded), "the next page loads")
        self.wait_for_the_remote()

    def wait_for_the_remote(self):
        filled = "return !document.querySelector('.graft-pending')"
        wait_until(lambda: self.browser.execute_script(filled), "the remote's answer is shown")

    def type(self, *keys):
        ActionChains(self.browser).send_keys(*keys).perform()

    def box(self, selector):
        script = "return arguments[0].getBoundingClientRect().toJSON()"
        return self.browser.execute_script(script, self.find(selector))

    def is_in_view(self, selector):
        box = self.box(selector)
        return box["top"] >= 0 and box["bottom"] <= self.browser.execute_script(
            "return innerHeight"
        )

    def scrolls_sideways(self):
        script = "const page = document.documentElement; return page.scrollWidth > page.clientWidth"
        return self.browser.execute_script(script)

    def press(self, action, version, name=None):
        self.find(f"#v{version} summary").click()
        if name:
            self.find(f"#v{version} form[action$={action}] [name=name]").send_keys(name)
        self.follow(f"#v{version} .graft-{action}")


def test_timeline_shows_each_version_and_leads_into_the_past(pushed, serve, chromium):
    pushed.publish("CREATE TABLE u(y); CREATE INDEX by_y ON u(y); INSERT INTO u VALUES ('lost')")
    pushed.graft("tag", "good")
    pushed.graft("fork", "staging.db")
    pushed.publish("INSERT INTO t VALUES (2)")
    pushed.publish("DROP TABLE u")
    page = Page(chromium, serve(), "/app")
    page.find("section.content details summary").click()
    page.follow("a[href='/-/graft/app']")

    assert page.texts(".graft-state") == ["Synced"]
    assert page.texts(".graft-version") == [f"Version {version}" for version in (4, 3, 2, 1)]
    assert page.texts("#v2 .graft-label") == ["tag good", "fork staging.db"]
    tables = [page.texts(f"#v{version} .graft-tables code") for version in (1, 2, 3)]
    assert tables == [["t"], ["u"], ["t"]]

    page.follow("#v2 .graft-version")
    page.follow("h2 a[href='/app-at-2/u'], h3 a[href='/app-at-2/u']")
    assert page.texts("td.col-y") == ["lost"]
    assert page.find(".graft-banner").text.startswith("This is version 2 of app")

    page.follow(".graft-banner a")
    page.find("[name=at]").send_keys("no-such-tag")
    page.follow(".graft-heading button")
    assert "no-such-tag" in page.find(".message-error").text
    page.find("[name=at]").send_keys("good")
    page.follow(".graft-heading button")
    assert chromium.current_url.endswith("/app-at-2")


def test_buttons_push_tag_fork_and_restore(pushed, server, serve, chromium):
    server.connect().sql("UPDATE t SET x = 2")
    site = serve()
    page = Page(chromium, site, "/-/graft/app")
    assert page.texts(".graft-state") == ["Ahead"]
    page.follow(".graft-push")
    assert page.texts(".message-info") == ["Pushed. The remote is at version 2."]
    assert page.texts(".graft-state") == ["Synced"]
    assert pushed.pull() == 2

    page.press("tag", 1, "first")
    assert page.texts(".message-info") == ["Tagged version 1 as first."]
    page.press("fork", 2, "trial.db")
    assert pushed.sql("SELECT name, version FROM graft_tags") == [("first", 1)]
    assert server.connect("trial.db").value("SELECT x FROM t") == 2
    page.press("fork", 1, "trial.db")
    assert "already" in page.find(".message-error").text
    page.type(Keys.ESCAPE)

    page.press("restore", 1)
    page.follow(".graft-restore")
    assert page.texts("#v3 .graft-label") == ["current", "restores 1"]
    assert site.rows("/app/t") == [{"rowid": 1, "x": 1}]
    assert pushed.pull() == 3


def test_names_are_shown_as_text(pushed, serve, chromium):
    pushed.publish(f"CREATE TABLE `{MARKUP}`(x)")
    pushed.graft("fork", MARKUP)
    page = Page(chromium, serve({MARKUP: {"path": "app.db"}}), "/")
    page.follow("h2 a[href*=img]")
    page.find("section.content details summary").click()
    page.follow("a[href^='/-/graft/']")
    page.press("tag", 2, MARKUP)

    assert page.texts("h1") == [f"{MARKUP}: sync and history"]
    assert page.texts("#v2 .graft-label b, #v2 code") == [MARKUP] * 3
    assert page.texts("img") == []
    page.press("untag", 2)
    assert page.texts("h1") == [f"Remove the tag “{MARKUP}” from version 2 of {MARKUP}?"]
    assert page.texts("img") == []
    page.follow(".graft-untag")
    assert page.texts(".message-info") == [f"Removed the tag {MARKUP} from version 2."]
    page.follow("#v1 .graft-version")
    assert MARKUP in page.find(".graft-banner").text
    assert page.texts("img") == []


def test_time_copied_from_a_page_opens_the_version_that_it_belongs_to(pushed, serve, chromium):
    pushed.publish("UPDATE t SET x = 2")
    pushed.publish("UPDATE t SET x = 3")
    page = Page(chromium, serve(), "/-/graft/app")
    for version in (1, 2, 3):
        time = page.find(f"#v{version} time").text
        page.find("[name=at]").send_keys(time)
        page.follow(".graft-heading button")
        assert page.find(".graft-banner").text.startswith(
            f"This is version {version} of app, from {time}."
        )
        page.follow(".graft-banner a")


def test_past_version_leads_to_its_restore_which_asks_first(pushed, serve, chromium):
    pushed.publish("UPDATE t SET x = 2")
    site = serve()
    page = Page(chromium, site, "/app-at-1/t")
    page.follow(".graft-banner a[href*=restore]")
    assert page.texts("h1") == ["Restore version 1 of app?"]
    page.follow(".graft-cancel")
    page.press("restore", 1)
    assert page.texts("h1") == ["Restore version 1 of app?"]
    assert pushed.pull() == 2

    page.follow(".graft-restore")
    assert pushed.pull() == 3
    assert site.rows("/app/t") == [{"rowid": 1, "x": 1}]


def test_actions_return_to_their_row_and_show_the_outcome_there(pushed, serve, chromium):
    for version in range(2, 46):
        pushed.publish("UPDATE t SET x = ?", version)
    page = Page(chromium, serve(), "/-/graft/app")
    page.follow("[rel=next]")
    versions = page.texts(".graft-version")

    def assert_is_back(message):
        assert page.texts(".graft-version") == versions
        assert page.find("#v7 [class^=message]").text.startswith(message)
        assert page.is_in_view("#v7 [class^=message]")

    page.press("tag", 7, "seven")
    assert page.texts(".graft-version") == versions
    assert_is_back("Tagged version 7")
    page.press("fork", 7, "app.db")
    assert_is_back("Cannot fork")
    page.follow("#v7 .graft-untag")
    page.follow(".graft-untag")
    assert_is_back("Removed the tag seven")
    page.press("restore", 7)
    page.follow(".graft-restore")
    assert_is_back("Restored version 7 as version 46")
    page.find("[name=at]").send_keys("no-such-tag")
    page.follow(".graft-heading button")
    assert page.texts(".graft-version") == versions

    page.follow("#v7 .graft-version")
    page.follow(".graft-banner a")
    assert page.is_in_view("#v7")
    page.follow("[rel=prev]")
    assert page.texts(".graft-version")[-1] == "Version 8"


def test_actions_panel_names_its_version_and_covers_no_row(pushed, serve, chromium):
    pushed.publish("UPDATE t SET x = 2")
    page = Page(chromium, serve(), "/-/graft/app")
    page.find("#v2 summary").click()
    assert page.box("#v2 .graft-actions")["bottom"] <= page.box("#v1")["top"]
    assert page.find("#v2 .graft-actions").text.startswith("Actions for version 2")
    assert page.find("#v2 summary").accessible_name == "Actions for version 2"


def test_actions_panel_is_opened_used_and_closed_from_the_keyboard(pushed, serve, chromium):
    page = Page(chromium, serve(), "/-/graft/app")
    page.find("#v1 summary").send_keys(Keys.ENTER)
    page.type(Keys.TAB, "first")
    assert page.find("#v1 .graft-actions").is_displayed()
    page.type(Keys.ESCAPE)
    assert page.find("#v1 details").get_attribute("open") is None
    assert chromium.switch_to.active_element == page.find("#v1 summary")

    page.leave_by(lambda: page.type(Keys.ENTER, Keys.TAB, Keys.END, Keys.ENTER))
    assert pushed.column("SELECT name FROM graft_tags") == ["first"]
    page.type(Keys.TAB)
    assert chromium.switch_to.active_element == page.find("#v1 .graft-version")


def test_pages_fit_a_screen_320_px_wide(pushed, serve, phone):
    long_name = "W" * 60
    pushed.graft("note", long_name)
    pushed.publish(f"CREATE TABLE {long_name}(x)")
    pushed.graft("tag", long_name)
    page = Page(phone, serve(), "/-/graft/app")
    page.find("#v2 summary").click()
    panel = page.box("#v2 .graft-actions")
    for action in ("tag", "fork", "restore"):
        assert panel["left"] < page.box(f"#v2 .graft-{action}")["right"] < panel["right"] <= 320
    assert not page.scrolls_sideways()

    page.follow("#v2 .graft-untag")
    assert not page.scrolls_sideways()
    page.follow(".graft-cancel")
    page.press("restore", 1)
    assert not page.scrolls_sideways()


def break_remote(lab, how):
    if how == "unreachable":
        lab.fault = lambda verb, key: "drop"
    elif how == "refusing":
        lab.access_keys = set()
    elif how == "read-only":
        lab.fault = lambda verb, key: "403" if verb == "PUT" else None
    else:
        lab.blobs.clear()


@pytest.mark.parametrize(
    ("how", "state"),
    [("unreachable", "Unreachable"), ("refusing", "Refused"), ("emptied", "Missing")],
)
def test_page_and_push_say_what_is_wrong_with_the_bucket(pushed, lab, serve, chromium, how, state):
    site = serve({"app": {"timeout": "1s"}})
    page = Page(chromium, site, "/-/graft/app")
    assert page.texts(".graft-state") == ["Synced"]
    blobs = dict(lab.blobs)

    break_remote(lab, how)
    page.leave_by(chromium.refresh)
    assert page.texts(".graft-state") == [state]
    assert "What to do:" in page.find(".graft-problem").text
    assert not re.search("Nothing has been pushed|has every commit", page.find(".graft").text)
    public = site.get("/-/graft/app?wait=1").text
    assert f"{state}:" in public
    assert not re.search("tenant|127.0.0.1", public)
    page.follow(".graft-push")
    assert page.texts(".message-info") == []
    assert page.texts(".message-error")

    lab.heal()
    lab.access_keys = None
    lab.blobs.update(blobs)
    page.follow(".graft-push")
    assert page.texts(".message-info") == [
        "There was nothing to push. The remote has every commit."
    ]
    assert page.texts(".graft-state, .graft-problem") == ["Synced"]
    assert page.texts(".graft-version") == ["Version 1"]


@pytest.mark.parametrize("how", ["unreachable", "refusing", "read-only", "emptied"])
def test_push_of_new_commits_to_a_broken_bucket_fails(pushed, lab, server, serve, chromium, how):
    server.connect().sql("UPDATE t SET x = 2")
    page = Page(chromium, serve({"app": {"timeout": "1s", "sync": "manual"}}), "/-/graft/app")
    break_remote(lab, how)
    page.follow(".graft-push")
    assert page.texts(".message-info") == []
    assert page.texts(".message-error")
    assert page.texts(".graft-problem")
    assert "1 transaction not pushed yet" in page.find(".graft-summary").text


def test_folder_that_was_moved_away_is_missing_until_it_returns(pushed, remote, serve, chromium):
    page = Page(chromium, serve(), "/-/graft/app")
    folder = Path(remote.url)
    moved = folder.rename(folder.with_name("moved"))
    page.leave_by(chromium.refresh)
    assert page.texts(".graft-state") == ["Missing"]
    assert "Nothing has been pushed" not in page.find(".graft").text
    page.follow(".graft-push")
    assert page.texts(".message-info") == []

    moved.rename(folder)
    page.leave_by(chromium.refresh)
    assert page.texts(".graft-state, .graft-version") == ["Synced", "Version 1"]


def test_page_does_not_wait_for_a_slow_remote_and_fills_itself_in(pushed, lab, serve, chromium):
    site = serve()
    page = Page(chromium, site, "/")
    answering = threading.Event()
    lab.fault = lambda verb, key: answering.wait(60) and None
    try:
        chromium.get(site.url + "/-/graft/app")
        assert page.texts(".graft-state") == ["Checking"]
    finally:
        answering.set()
    page.wait_for_the_remote()
    assert page.texts(".graft-state") == ["Synced"]
    page.press("tag", 1, "first")
    assert page.texts(".message-info") == ["Tagged version 1 as first."]


def test_mistyped_name_is_not_shown_as_trouble_with_syncing(pushed, serve, chromium):
    site = serve({"app": {"sync": "manual"}})
    page = Page(chromium, site, "/-/graft/app")

    def assert_only_the_mistake_is_shown(mistake):
        assert mistake in page.find(".message-error").text
        assert page.texts(".graft-state, .graft-error") == ["Synced"]
        assert "graft-error" not in site.get("/-/graft/app").text

    page.press("tag", 1, "12")
    assert_only_the_mistake_is_shown("cannot be a tag")
    page.type(Keys.ESCAPE)
    page.press("fork", 1, "app.db")
    assert_only_the_mistake_is_shown("already")
    page.find("[name=at]").send_keys("no-such-tag")
    page.follow(".graft-heading button")
    assert_only_the_mistake_is_shown("no-such-tag")


def test_timeline_shows_each_note_and_to_a_manager_its_author(laptop, serve, chromium):
    db = laptop.connect(author=f"ann {MARKUP}")
    db.publish("CREATE TABLE t(x)")
    db.graft("note", MARKUP)
    db.publish("INSERT INTO t VALUES (1)")
    site = serve()
    page = Page(chromium, site, "/-/graft/app")
    assert page.texts(".graft-message") == page.texts("#v2 .graft-message") == [MARKUP]
    assert page.texts(".graft-author") == [f"ann {MARKUP}"] * 2
    assert page.texts("img") == []

    public = site.history("app").text
    assert "graft-message" in public
    assert "ann &lt;" not in public
