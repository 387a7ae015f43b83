"""Headless Chromium, which reaches nothing but loopback."""

import shutil
from contextlib import suppress

from selenium import webdriver
from selenium.common import ElementClickInterceptedException, StaleElementReferenceException
from selenium.webdriver import Keys
from selenium.webdriver.common.by import By

from testkit.devices import wait_for

WINDOW = 1100, 900
FLAGS = (
    "--headless=new",
    "--no-sandbox",  # it cannot have one as root
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-extensions",
    "--disable-features=SpareRendererForSitePerProcess,BackForwardCache,OptimizationHints,Translate,WebUIOmniboxPopup,"
    "WebUIOmniboxAimPopup",
    "--disable-software-rasterizer",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP rebound.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    f"--window-size={WINDOW[0]},{WINDOW[1]}",
)


def is_installed():
    return bool(shutil.which("chromium") and shutil.which("chromedriver"))


class Browser:
    def __init__(self, directory):
        self.downloads = directory / "downloads"
        options = webdriver.ChromeOptions()
        options.binary_location = shutil.which("chromium")
        for flag in (*FLAGS, f"--user-data-dir={directory / 'profile'}"):
            options.add_argument(flag)
        options.add_experimental_option("prefs", {"download.default_directory": str(self.downloads)})
        options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
        self.driver = webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))

    def close(self):
        self.driver.quit()

    def reset(self):
        """Leaves nothing of one test for the next."""
        self.driver.get("about:blank")
        self.driver.set_window_size(*WINDOW)
        shutil.rmtree(self.downloads, ignore_errors=True)

    def run(self, script, *arguments):
        return self.driver.execute_script(script, *arguments)

    def open(self, url, fragment=""):
        """Stays in the page if it is there already, since a new one costs Chromium a process."""
        if self.driver.current_url.startswith(url):
            script = "location.hash = arguments[0]; dispatchEvent(new Event('refresh'))"
            self.run(script, fragment)
        else:
            self.driver.get(f"{url}#{fragment}")
        self.find("main[aria-busy=false]")

    def texts(self, selector):
        return self.run("return [...document.querySelectorAll(arguments[0])].map(each => each.textContent)", selector)

    def find(self, selector, text=""):
        """Waits for the first such element with that in its text, in a view that has been drawn."""
        script = """
            if (document.querySelector("main[aria-busy=true]")) return null;
            return [...document.querySelectorAll(arguments[0])].find(each => each.textContent.includes(arguments[1]));
        """
        try:
            return wait_for(lambda: self.run(script, selector, text), f"{selector} with {text!r}", 30)
        except AssertionError as error:
            error.add_note(self.driver.find_element(By.TAG_NAME, "body").text)
            raise

    def click(self, selector, text=""):
        """Tries again unless the element got the click, since the status is redrawn at any moment."""
        watch = "window.missed = true; arguments[0].addEventListener('click', () => window.missed = false)"

        def has_clicked():
            with suppress(StaleElementReferenceException, ElementClickInterceptedException):
                self.run(watch, element := self.find(selector, text))
                element.click()
                return not self.run("return window.missed")
            return False

        wait_for(has_clicked, f"a click on {selector} with {text!r}", 30)

    def type(self, selector, keys):
        """Replaces what is in a field."""
        self.find(selector).send_keys(Keys.CONTROL, "a", Keys.NULL, keys or Keys.DELETE)

    def wait_for_texts(self, selector, expected):
        try:
            wait_for(lambda: self.texts(selector) == expected, f"{selector} to be {expected}", 30)
        except AssertionError as error:
            error.add_note(f"They are {self.texts(selector)}.")
            raise

    def press(self, keys):
        webdriver.ActionChains(self.driver).send_keys(keys).perform()

    def errors(self):
        """Since the last call: exceptions, refusals by the content policy, and failed requests."""
        return [entry["message"] for entry in self.driver.get_log("browser")]
