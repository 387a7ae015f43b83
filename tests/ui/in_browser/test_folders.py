"""Directories in Chromium."""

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
