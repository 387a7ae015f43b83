"""Sharing a directory from the page, through to what the guest then has."""

import io
import shlex
import tarfile

from testkit.devices import wait_for
from tests.ui.pages import Page

NAME = "<b>plans"


def test_a_directory_is_shared_browsed_and_unshared(fleet, browser):
    ann, guest = fleet.founder().mount(), fleet.device("gus")
    (directory := ann.root / "top" / NAME).mkdir(parents=True)
    (directory / "report").write_text("before")
    version, page = ann.sync(), Page.of(ann)
    browser.open(page.url, "files&path=top")
    browser.click(".entry", NAME)
    browser.click("main button", "Share")
    browser.find("dialog h2", f"Share top/{NAME}?")
    browser.click("dialog button", "Share")
    token = shlex.split(browser.find("dialog .paste").get_property("textContent"))[-1]
    guest.join(token).mount()
    wait_for((guest.root / "report").exists, "the guest to have the file")
    (guest.root / "report").write_text("by the guest")
    wait_for(lambda: (directory / "report").read_text() == "by the guest", "the guest's edit")
    browser.click("dialog button", "Close")
    browser.find(".guests li", "guswriter")
    browser.find("#folders [aria-current]", NAME)
    assert browser.texts(".crumbs a") == ["Volume", "top", NAME] and browser.texts("b") == []

    browser.click(".guests a", "History before sharing")
    browser.find(".banner.shared", "its history from before")
    browser.find(".version", f"Version {version}")
    browser.click(".crumbs a", "Volume")
    browser.open(page.url, "files&path=top")
    browser.click(".entry", f"{NAME}shared")
    browser.click(".entry", "report")
    browser.find("main", "by the guest")
    browser.click(".crumbs a", "top")
    with tarfile.open(fileobj=io.BytesIO(page.request(page.look("top")["download"]).body)) as tar:
        assert tar.getnames() == ["top", f"top/{NAME}", f"top/{NAME}/report"]
        assert tar.extractfile(f"top/{NAME}/report").read() == b"by the guest"
    assert page.ask("preview", path=f"top/{NAME}/report", when=None)["lines"] == ["by the guest"]
    assert page.ask("preview", path=f"top/{NAME}/report", when=str(version))["lines"] == ["before"]

    browser.click(".entry", f"{NAME}shared")
    browser.click(".guests button", "Revoke")
    browser.click("dialog button", "Revoke")
    browser.find(".guests", "has no guest")
    wait_for(lambda: not guest.status().member, "the guest to hear of it")
    browser.click(".guests button", "Unshare")
    browser.click("dialog button", "Unshare")
    browser.find("main button", "Share…")
    browser.click(".entry", "report")
    browser.find("main", "by the guest")
