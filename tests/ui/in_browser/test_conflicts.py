"""Conflicts in Chromium."""

from testkit.devices import wait_for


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
