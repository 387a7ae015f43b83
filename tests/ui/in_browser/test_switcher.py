"""One page for all of a user's folders."""

import os
import select

from oceanfs import Volume, always
from testkit.devices import PATIENCE_S
from testkit.named_folders import named_folders
from tests.ui.pages import Page


def test_one_process_shows_each_folder_and_lasts_as_long_as_any_daemon(fleet, browser):
    home, work = named_folders(fleet, "default", "Work")
    apart = fleet.founder("apart")
    Volume(work.state).commit(always().write("plan", b"at work"))
    second, first = work.json("ui"), home.json("ui")
    assert second["pid"] == first["pid"] and second["url"] != first["url"]
    page = Page(first["url"])
    assert "no longer on this machine" in page.refusal(
        f"overview?folder={Page.of(apart).ask('overview')['sharing']['folder']}"
    )

    browser.open(first["url"])
    browser.wait_for_texts("#folders a", [f"{each}Your work is on this device only" for each in ("default", "Work")])
    browser.click("#folders a", "Work")
    browser.find("#folders [aria-current]", "Work")
    browser.click("nav a", "Files")
    browser.click(".entry", "plan")
    assert page.request(browser.find("a[download]").get_dom_attribute("href")).body == b"at work"

    home.stop()
    browser.open(second["url"], "files")
    browser.find(".entry", "plan")
    browser.find("#folders a", "defaultStopped")
    browser.reset()
    process = os.pidfd_open(first["pid"])
    work.stop()
    assert select.select([process], [], [], PATIENCE_S)[0]
    os.close(process)
