"""Search, deleted files, a file's own versions, and pictures, in Chromium."""

import struct
import unicodedata
import zlib

from selenium.webdriver import Keys

from testkit.devices import wait_for
from tests.ui.pages import Page

HOSTILE = '<img src=x onerror="document.title=1">'
RED, BLUE = (255, 0, 0), (0, 0, 255)
COLOURS = """
    return [...document.querySelectorAll(arguments[0])].map((each) => {
        const context = document.createElement("canvas").getContext("2d");
        context.drawImage(each, 0, 0);
        return [...context.getImageData(0, 0, 1, 1).data.slice(0, 3)];
    });
"""


def png(colour, width=40, height=30, rows=None):
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0))
    pixels = zlib.compress((b"\0" + bytes(colour) * width) * (rows or height))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", pixels) + chunk(b"IEND", b"")


def wait_for_colours(browser, selector, *colours):
    wait_for(lambda: browser.run(COLOURS, selector) == list(map(list, colours)), f"{selector} to show {colours}")


def restore(browser, selector="button"):
    browser.click(selector, "Restore")
    browser.click("dialog button:enabled", "Restore")
    browser.find("#toast", "Restored")


def test_a_file_that_another_device_deleted_is_searched_for_and_restored(duo, page, browser):
    name = unicodedata.normalize("NFD", f"Été {HOSTILE} Quimper.txt")
    for content in ("first", "last"):
        (duo.here / name).write_text(content)
        duo.settle()
    (duo.there / name).unlink()
    duo.settle()
    (duo.here / "quimper été 2").touch()
    browser.open(page.url)
    browser.press("/")
    browser.press("QUIMPER été" + Keys.ENTER)
    browser.wait_for_texts(".found .entry", [f"{duo.here.name}/{each}" for each in ("quimper été 2", name)])
    browser.click(".choices a", "Only deleted")
    browser.wait_for_texts(".found .entry", [f"{duo.here.name}/{name}"])
    browser.find(".fate", "Deleted by bob")
    restore(browser, ".found button")
    assert (duo.here / name).read_text() == "last"


def test_a_directory_lists_what_was_deleted_and_a_removed_path_comes_back_as_it_last_was(duo, page, browser):
    (duo.here / "trip").mkdir()
    for name in ("trip/map", "note", "stays"):
        (duo.here / name).write_text("first")
    first = duo.ann.sync()
    (duo.here / "note").write_text("last")
    duo.ann.sync()
    for remove in ((duo.here / "note").unlink, (duo.here / "trip/map").unlink, (duo.here / "trip").rmdir):
        remove()
        duo.ann.sync()
    browser.open(page.url, f"files&path={duo.here.name}")
    browser.click("a.button", "Deleted files")
    browser.wait_for_texts(".found .entry", ["trip", "note"])
    browser.type(".filter input", "TR")
    browser.wait_for_texts(".found .entry", ["trip"])

    browser.open(page.url, f"compare&path={duo.here.name}&old={first}")
    browser.click(".change a", "note")
    browser.find(".banner", "Deleted by ann")
    browser.find(".text", "last")
    restore(browser)
    assert (duo.here / "note").read_text() == "last"


def test_a_file_is_stepped_through_across_a_rename_and_any_two_versions_compared(duo, page, browser):
    draft, final, versions = duo.here / "draft", duo.here / "final", []
    for act in (
        lambda: draft.write_text("one\n"),
        lambda: draft.write_text("two\n"),
        lambda: draft.rename(final),
        lambda: final.write_text("three\n"),
    ):
        act()
        versions.append(duo.ann.sync())
        (duo.here / "other").write_text(str(versions))
        duo.ann.sync()

    def arrive(key, name, text):
        browser.press(key)
        browser.wait_for_texts(".crumbs a:last-child, .text td:not(.line)", [name, text])
        browser.find(".file-versions")

    browser.open(page.url, f"files&path={duo.here.name}/final")
    browser.find(".file-versions", "draft → ")
    arrive("[", "final", "two")
    arrive("[", "draft", "two")
    arrive("]", "final", "two")
    browser.open(page.url, f"files&path={duo.here.name}/final&at={versions[0]}")
    browser.find(".banner", "draft")
    browser.find(".file-versions")
    browser.find(".text", "one")
    for version in (versions[1], versions[0], versions[3]):
        browser.click(f"[aria-label='Compare Version {version:,}']")
    browser.click("button", "Compare the two")
    browser.wait_for_texts("td.old:not(.line), td.new:not(.line)", ["one", "three"])
    browser.open(page.url, f"compare&path={duo.here.name}/final&old={versions[1]}")
    browser.wait_for_texts("td.old:not(.line), td.new:not(.line)", ["two", "three"])


def test_pictures_show_alone_as_thumbnails_and_side_by_side(duo, page, browser):
    (photo := duo.here / "photo.PNG").write_bytes(png(RED))
    old = duo.ann.sync()
    photo.write_bytes(png(BLUE))
    (duo.here / "vast.png").write_bytes(png(RED, 12_000, 12_000, rows=1))
    (duo.here / "script.png").write_bytes(b'<svg xmlns="http://www.w3.org/2000/svg" onload="alert(1)"/><!--\0-->')
    duo.settle()
    browser.open(page.url, f"files&path={duo.here.name}")
    wait_for_colours(browser, ".thumbnail canvas", BLUE)
    wait_for(lambda: len(browser.texts(".thumbnail.failed")) == 2, "the others to keep their icons")
    browser.click(".entry", "photo")
    wait_for_colours(browser, ".picture img", BLUE)
    browser.open(page.url, f"compare&path={duo.here.name}/photo.PNG&old={old}")
    wait_for_colours(browser, ".side .picture img", RED, BLUE)
    restore(browser, ".side button")
    assert photo.read_bytes() == png(RED)
    for name, words in (("vast.png", "megapixels"), ("script.png", "cannot be shown")):
        browser.open(page.url, f"files&path={duo.here.name}/{name}")
        browser.find(".picture", words)

    duo.settle()
    browser.open(Page.of(duo.bob).url, f"files&path={duo.here.name}")
    browser.find(".entry", "photo")
    assert not browser.texts(".thumbnail")
    browser.click("button", "Fetch thumbnails")
    wait_for_colours(browser, ".thumbnail canvas", RED)
