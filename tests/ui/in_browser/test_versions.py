"""A file's versions in Chromium."""

from selenium.webdriver import Keys

from testkit.devices import wait_for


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
    browser.find("dialog", "replace")
    browser.press(Keys.ENTER)  # Cancel has the focus
    wait_for(lambda: not browser.texts("dialog"), "the question to close")
    assert file.read_text() == "one\n2\nthree\n"
    browser.click("button", "Restore")
    browser.click("dialog button:enabled", "Restore")
    browser.find("#toast", "Restored")
    assert file.read_text() == "one\ntwo\nthree\n"
    assert duo.ann.sync() > version + 2
