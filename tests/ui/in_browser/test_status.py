"""The status in Chromium, as the device changes."""

import os
import signal

from oceanfs import Volume, always
from testkit.devices import wait_for
from tests.ui.pages import Page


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


def test_the_page_follows_its_device_from_reader_to_storage_to_stopped(fleet, browser):
    ann = fleet.founder()
    version = Volume(ann.state).commit(always().write("file", b"readable")).version.number
    cat = fleet.invited(ann, "cat", "reader")
    browser.open((page := Page.of(cat)).url, f"files&path=file&at={version}")
    browser.find(".text", "readable")
    assert not browser.find("button", "Restore").is_enabled()
    assert "reader" in page.refusal("restore", path="file", when=str(version), token="any")

    ann.client.set_member("cat", role="storage")
    wait_for(lambda: b"storage device" in page.post("snapshots", "{}").body, "the new role")
    browser.open(page.url, "files")
    browser.find(".empty", "storage device")
    assert browser.texts("nav a:not([hidden])") == ["Status"]
    browser.press("1")
    browser.find(".members tr", "catstoragethis device")

    cat.stop()
    browser.find("#lost:not([hidden])", "oceanfs-ctl")
    browser.driver.get("about:blank")
    assert browser.errors()
