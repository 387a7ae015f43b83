"""Directories in Chromium."""

import os
import unicodedata

from selenium.webdriver import Keys

from testkit.devices import wait_for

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


def test_a_directory_is_sorted_with_directories_first_and_filtered_by_any_part_of_a_name(duo, page, browser):
    summer = unicodedata.normalize("NFD", "Été.txt")
    files = {"2025 Beach.png": (30, 2), summer: (10, 4), "IMG_900.png": (40, 1), "IMG_4242.png": (20, 3)}
    for name, (size, day) in files.items():
        (duo.here / name).write_bytes(bytes(size))
        os.utime(duo.here / name, (0, day * 86_400))
    (duo.here / "zoo").mkdir()
    browser.open(page.url, f"files&path={duo.here.name}")
    assert browser.texts(".entry") == ["zoo", *files]
    for column, places in (("Name", (3, 2, 1, 0)), ("Size", (2, 0, 3, 1)), ("Modified", (1, 3, 0, 2))):
        browser.click("th button", column)
        browser.wait_for_texts(".entry", ["zoo", *(list(files)[place] for place in places)])
    typed = {
        "beach": ["2025 Beach.png"],
        "4242": ["IMG_4242.png"],
        "été": [summer],
        "png 900": ["IMG_900.png"],
        "?": [],
    }
    for words, found in typed.items():
        browser.type(".filter input", words)
        browser.wait_for_texts(".entry", found)
    browser.find(".empty", "No name here has “?” in it")


def test_back_from_a_file_returns_to_the_filter_the_order_and_the_place(duo, page, browser):
    names = [f"photo {number}" for number in range(199, -1, -1)]
    for name in (*names, "other"):
        (duo.here / name).touch()
    browser.open(page.url, f"files&path={duo.here.name}")
    browser.press("fphoto")
    browser.find(".pager", "128 of 200")
    browser.click("th button", "Name")
    browser.wait_for_texts(".entry", names[:128])
    (duo.here / "photo 500").touch()  # which must not shift the next page
    browser.click("button", "Show more")
    browser.wait_for_texts(".entry", names)
    (duo.here / "photo 500").unlink()
    entry = browser.find(".entry", "photo 20")
    place = browser.run("arguments[0].scrollIntoView({block: 'center'}); return scrollY", entry)
    entry.click()
    browser.find(".crumbs", "photo 20")
    browser.driver.back()
    browser.find(".entry:focus-within, .entry:focus", "photo 20")
    assert (browser.texts(".entry"), browser.run("return scrollY")) == (names, place) and place > 0
    assert browser.find(".filter input").get_property("value") == "photo"


def test_a_date_is_read_as_the_page_shows_it_in_the_browsers_zone(duo, page, browser):
    (duo.here / "file").touch()
    version = duo.ann.sync()
    browser.driver.execute_cdp_cmd("Emulation.setTimezoneOverride", {"timezoneId": "Pacific/Kiritimati"})
    try:
        browser.open(page.url, f"files&path={duo.here.name}&at={version}")
        shown = browser.find(".travel strong").get_property("textContent")
        browser.type("[name=when]", shown + Keys.ENTER)
        wait_for(lambda: "at=%40" in browser.driver.current_url, "the time in the address")
        browser.find("[name=when][data-when^='@']")
        assert browser.find("[name=when]").get_property("value") == shown
        assert browser.texts(".entry") == ["file"]
        assert browser.texts(".travel strong") == [shown]
    finally:
        browser.driver.execute_cdp_cmd("Emulation.setTimezoneOverride", {"timezoneId": ""})
