"""The page in Chromium, used as a person would."""

import os
import signal
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

from selenium.webdriver import Keys

from oceanfs import Volume, always
from testkit.devices import wait_for
from tests.ui.pages import Page

MARKUP = "<img src=x onerror=\"document.title='run'\">"
SHOWN = {
    MARKUP: MARKUP,
    "a&b=c#d%u0041%41+?": "a&b=c#d%u0041%41+?",
    "caf\udce9": "caf\\xe9",
    "photo\u202egpj.exe": "photo\\u{202e}gpj.exe",
    "two\nlines": "two\\nlines",
    "x" * 255: "x" * 255,
    "👩\u200d🔬": "👩\u200d🔬",
}


def test_the_status_follows_the_device_by_itself(duo, browser):
    browser.open(Page.of(duo.bob).url)
    browser.find(".verdict", "Only one device keeps every file")
    browser.find(".node.own", "lazy writer")
    assert (browser.texts(".node .title"), browser.texts(".node .weight")) == (["ann", "bob"], ["100%"])
    duo.bob.go_offline()
    (duo.there / "file").write_text("new")
    browser.find(".verdict", "not committed yet")
    browser.find(".node.away", "ann")


def test_the_verdict_is_out_of_date_for_as_long_as_the_daemon_is_frozen(duo, browser):
    browser.open(Page.of(duo.bob).url)
    browser.find(".verdict", "Only one device keeps every file")
    os.kill(pid := duo.bob.pid(), signal.SIGSTOP)
    try:
        browser.find(".stale .verdict", "Out of date")
        browser.find("#lost:not([hidden])", "does not answer")
    finally:
        os.kill(pid, signal.SIGCONT)
    browser.find("body:not(.stale) .verdict", "Only one device keeps every file")


def test_any_name_and_content_stay_text_and_fit_a_narrow_window(duo, page, browser):
    for place, name in enumerate(SHOWN):
        (duo.here / name).write_text(f"{MARKUP}\x1b{place}\n")
    version, top = duo.ann.sync(), duo.here.name
    browser.open(page.url, f"files&path={top}")
    assert browser.texts(".entry") == list(SHOWN.values())
    for place, shown in enumerate(list(SHOWN.values())[:3]):
        browser.click(".entry", shown)
        browser.find(".text", f"{MARKUP}\\x1b{place}")
        browser.driver.back()
    browser.driver.set_window_size(400, 800)
    for fragment in (f"files&path={top}&at={version}", f"timeline&path={top}"):
        browser.open(page.url, fragment)
        assert browser.texts("main img, main .banner.bad") == []
        assert browser.run("const all = document.documentElement; return all.scrollWidth <= all.clientWidth"), fragment
    browser.driver.set_window_size(1100, 900)
    assert browser.driver.title == "ann · OceanFS"


def test_a_version_is_found_compared_downloaded_and_restored(duo, page, browser):
    file = duo.here / "plan.txt"
    file.write_text("one\ntwo\nthree\n")
    version = duo.ann.sync()
    file.write_text("one\n2\nthree\n")
    duo.ann.sync()
    duo.here.touch()
    duo.ann.sync()
    browser.open(page.url)
    browser.press("3")
    browser.find(".version", "No file changed")
    browser.find(".version .change", "modified").find_element("tag name", "a").click()
    browser.find(".pair")
    assert (browser.texts("td.old mark"), browser.texts("td.new mark")) == (["two"], ["2"])
    browser.click(".side a.button", "Download")
    wait_for((browser.downloads / "plan.txt").exists, "the download")
    wait_for(lambda: (browser.downloads / "plan.txt").read_text() == "one\ntwo\nthree\n", "its content")

    browser.click(".side h3 a", "Version")
    browser.find(".travel.past")
    browser.press("]")
    browser.find(".text", "one2three")
    browser.find("[type=range]").send_keys(Keys.LEFT)
    browser.find(".text", "onetwothree")
    browser.click("button", "Restore")
    browser.find("dialog", "revert")
    browser.press(Keys.ENTER)  # Cancel has the focus
    wait_for(lambda: not browser.texts("dialog"), "the question to close")
    assert file.read_text() == "one\n2\nthree\n"
    browser.click("button", "Restore")
    browser.click("dialog button", "Restore")
    browser.find("#toast", "Restored")
    assert file.read_text() == "one\ntwo\nthree\n"
    assert duo.ann.sync() > version + 2


def test_a_large_directory_comes_by_the_page_and_can_be_searched(duo, page, browser):
    names = [f"{number:03}" for number in range(200)]
    for name in names:
        (duo.here / name).touch()
    browser.open(page.url, f"files&path={duo.here.name}")
    assert browser.texts(".entry") == names[:128]
    browser.click("button", "Show more")
    browser.find(".entry", "199")
    assert (browser.texts(".entry"), browser.texts(".pager button")) == (names, [])
    browser.press("/19")
    wait_for(lambda: browser.texts(".entry") == names[190:], "the names that start with 19")


def test_conflicts_are_shown_side_by_side_and_resolved_either_way(duo, page, browser):
    duo.bob.go_offline()
    for name in ("first", "second\udcff"):
        (duo.here / name).write_text("by ann\n")
        (duo.there / name).write_text("by bob\n")
    duo.ann.sync()
    duo.bob.go_online()
    duo.settle()
    browser.open(page.url, "conflicts")
    assert browser.texts("#conflict-count") == ["2"]
    for label in ("Keep the copy", "Keep the original"):
        browser.find(".pair")
        assert browser.texts(".pair td:not(.line)") == ["by ann", "by bob"]
        count = len(browser.texts("details"))
        browser.click(".side button", label)
        browser.click("dialog button", label)
        wait_for(lambda count=count: len(browser.texts("details")) < count, "one conflict fewer")
    browser.find(".empty", "There are no conflicts")
    assert {each.name: each.read_text() for each in duo.here.iterdir()} == {
        "first": "by bob\n",
        "second\udcff": "by ann\n",
    }


@contextmanager
def another_site(directory):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=directory)) as site:
        threading.Thread(target=site.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{site.server_port}/"
        finally:
            site.shutdown()


def test_another_port_of_this_host_can_do_nothing_even_with_the_token(duo, page, browser, tmp_path):
    version = duo.ann.sync()
    (duo.here / "file").write_text("stays")
    script = """
        const [url, token, body, done] = arguments, headers = {Authorization: `Bearer ${token}`};
        const attempts = ["cors", "no-cors"].map(mode => fetch(url, {method: "POST", mode, headers, body}));
        Promise.allSettled(attempts).then(all => done(all.map(each => each.value?.ok ?? false)));
    """
    url, body = f"http://127.0.0.1:{page.port}/api/restore", f'{{"path": "{duo.here.name}", "when": "{version}"}}'
    with another_site(tmp_path) as address:
        browser.driver.get(address)
        assert browser.driver.execute_async_script(script, url, page.token, body) == [False, False]
    assert (duo.here / "file").read_text() == "stays"
    browser.driver.get(page.url.replace("127.0.0.1", "rebound.test"))
    browser.find("body", "answers only as")
    assert browser.errors()


def test_the_page_follows_its_device_from_reader_to_storage_to_stopped(fleet, browser):
    ann = fleet.founder()
    version = Volume(ann.state).commit(always().write("file", b"readable")).version.number
    cat = fleet.invited(ann, "cat", "reader")
    browser.open((page := Page.of(cat)).url, f"files&path=file&at={version}")
    browser.find(".text", "readable")
    assert not browser.find("button", "Restore").is_enabled()
    assert "reader" in page.refusal("restore", path="file", when=str(version))

    ann.client.set_member("cat", role="storage")
    wait_for(lambda: b"storage device" in page.post("snapshots", "{}").body, "the new role")
    browser.open(page.url, "files")
    browser.find(".empty", "storage device")
    assert browser.texts("nav a:not([hidden])") == ["Status"]
    browser.press("1")
    browser.find(".node.own", "storage")

    cat.stop()
    browser.find("#lost:not([hidden])", "oceanfs-ctl")
    browser.driver.get("about:blank")
    assert browser.errors()
