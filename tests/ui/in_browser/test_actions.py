"""Restoring in Chromium: the preview, the refusal, the mark in the timeline and the undo."""

import os
import signal

from selenium.webdriver import Keys

from testkit.devices import wait_for
from tests.trees import texts, write
from tests.ui.pages import Page


def test_a_restore_lists_all_that_it_does_refuses_a_change_and_is_undone_on_the_other_device(duo, page, browser):
    write(duo.here, {"Trip/plan": "old", "moved": "moved"})
    version, top = duo.ann.sync(), duo.here.name
    (duo.here / "moved").rename(duo.here / "Trip/moved")
    write(duo.here, {f"Trip/new-{number:03}": "" for number in range(200)})
    duo.settle()
    browser.open(page.url, f"files&path={top}/Trip&at={version}")
    browser.click("button", "Restore")
    browser.find("dialog", "201 paths: remove 201")
    browser.click("dialog button", "List more")
    browser.find(".planned li", "new-199")
    assert browser.texts(".planned li") == [
        f"remove{top}/Trip/{name}" for name in sorted(texts(duo.here / "Trip"))[:-1]
    ]

    (duo.there / "Trip/plan").write_text("unseen")
    duo.settle()
    before = texts(duo.here)
    browser.click("dialog button:enabled", "Restore")
    browser.find("dialog", "202 paths: remove 201, replace 1")
    assert (browser.texts("dialog .changed li"), texts(duo.here)) == ([f"{top}/Trip/plan"], before)
    browser.click("dialog button:enabled", "Restore")
    browser.find("#toast", "Restored")
    assert texts(duo.here) == {"Trip/plan": "old"}

    (duo.here / "Trip/later").write_text("later")
    duo.settle()
    browser.open(Page.of(duo.bob).url, f"timeline&path={top}")
    browser.find(".action-note", f"ann restored {top}/Trip as at version {version}")
    browser.click(".action-note button", "Undo")
    browser.find("#toast", "Undone")
    duo.settle()
    browser.open(Page.of(duo.bob).url, f"timeline&path={top}")
    browser.find(".action-note", f"bob undid the restore of {top}/Trip")
    assert texts(duo.here) == before | {"Trip/later": "later"}


def test_a_restore_goes_ahead_over_a_file_that_keeps_changing_only_when_told_and_for_that_file(duo, page, browser):
    write(duo.here, {"log": "0\n", "plan": "old"})
    version = duo.ann.sync()
    write(duo.here, {"log": "1\n", "plan": "new"})
    browser.open(page.url, f"files&path={duo.here.name}&at={version}")
    browser.click("button", "Restore")
    browser.find("dialog", "replace 2")
    write(duo.here, {"log": "2\n"})
    browser.click("dialog button:enabled", "Restore")
    browser.click("dialog [name=busy]")
    write(duo.here, {"log": "3\n", "plan": "unseen"})
    browser.click("dialog button:enabled", "Restore")
    browser.find("dialog .changed", "plan")
    write(duo.here, {"log": "4\n"})
    browser.click("dialog button:enabled", "Restore")
    browser.find("#toast", "Restored")
    assert texts(duo.here) == {"log": "0\n", "plan": "old"}


def test_a_running_restore_cannot_be_cancelled_and_an_undo_does_not_lose_later_work(duo, browser):
    (file := duo.there / "file").write_text("old")
    version = duo.bob.sync()
    assert list(duo.bob.client.log(duo.there.name))  # Bob is lazy, so this fetches what the timeline will need.
    duo.bob.go_offline()
    file.write_text("new")
    browser.open(url := Page.of(duo.bob).url, f"files&path={duo.there.name}/file&at={version}")
    browser.click("button", "Restore")
    proceed = browser.find("dialog button:enabled", "Restore")
    os.kill(pid := duo.bob.pid(), signal.SIGSTOP)
    try:
        proceed.click()
        browser.find("dialog progress")
        browser.press(Keys.ESCAPE * 3)
        assert not browser.find("dialog[open] button", "Cancel").is_enabled()
    finally:
        os.kill(pid, signal.SIGCONT)
    browser.find("#toast", "Restored")
    assert file.read_text() == "old"

    file.write_text("later")
    browser.open(url, f"timeline&path={duo.there.name}")
    browser.click(".action-note button", "Undo")  # It has not committed.
    browser.find("dialog .banner.bad", f"would lose later work on '/{duo.there.name}/file'")
    assert file.read_text() == "later"
    assert all("400" in error for error in wait_for(browser.errors, "the refusal in the console"))
