"""Snapshots and space in Chromium."""

import os

from selenium.webdriver import Keys


def test_a_snapshot_is_made_listed_with_its_date_browsed_and_deleted(duo, page, browser):
    name, top = "<i>before & after", duo.here.name
    (duo.here / "file").write_text("then")
    browser.open(page.url, "snapshots")
    browser.type("[name=name]", "123" + Keys.ENTER)
    browser.find(".banner.bad", "would read as a version")
    assert len(browser.errors()) == 1
    browser.type("[name=name]", name + Keys.ENTER)
    browser.find(".snapshots tr:first-child th", name)
    (duo.here / "file").write_text("now")
    assert (duo.here / ".snapshots" / name / "file").read_text() == "then"
    shown = browser.texts(".snapshots tr:first-child td")[0]
    assert 0 <= browser.run("return Date.now() - Date.parse(arguments[0].replace('\\u202f', ' '))", shown) < 600_000

    browser.click(".snapshots a", name)
    browser.click(".entry", top)
    browser.click(".entry", "file")
    browser.find(".text", "then")
    browser.open(page.url, "snapshots")
    browser.click(".snapshots tr:first-child button", "Delete")
    browser.click("dialog button", "Delete")
    browser.find("#toast", "Deleted the snapshot")
    assert name not in os.listdir(duo.here / ".snapshots")


def test_space_is_drawn_in_proportion_and_leads_into_a_directory(duo, page, browser):
    (duo.here / "films").mkdir()
    (duo.here / "films/long").write_bytes(os.urandom(3 << 20))
    (duo.here / "gone").write_bytes(os.urandom(1 << 20))
    duo.ann.sync()
    (duo.here / "gone").unlink()
    browser.open(page.url, f"space&path={duo.here.name}")
    assert browser.texts(".legend strong") == ["3.0 MiB", "1.0 MiB"]
    assert browser.texts(".largest.past a") == ["gone1.0 MiB"]
    present, past = (browser.find(f".stack .{kind}").size["width"] for kind in ("present", "past"))
    assert round(present / past, 1) == 3
    browser.click(".largest.present a:has(.directory)", "films")
    browser.wait_for_texts(".largest a", ["long3.0 MiB"])
