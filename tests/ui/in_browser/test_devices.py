"""Devices, warnings and their buttons in Chromium, through to what the devices then do."""

import shlex
import stat

from selenium.webdriver import Keys

from oceanfs.api.membership import ListRecoveryRisks
from testkit.devices import settle, wait_for
from tests.ui.pages import Page


def row_of(browser, name):
    return browser.texts(f".members tbody tr:nth-child({browser.texts('.members tbody th').index(name) + 1}) td")


def test_a_device_is_invited_falls_behind_and_is_removed(fleet, browser):
    ann, bob = fleet.founder().mount(), fleet.device("bob")
    (ann.root / "file").write_text("from ann")
    browser.open(Page.of(ann).url)
    browser.click(".verdict button", "Invite a device")
    browser.click("dialog button", "Make the invitation")
    program, *words = shlex.split(browser.find("dialog .paste").get_property("textContent"))
    browser.click("dialog button", "Close")
    assert program == "oceanfs-ctl"
    bob.ctl(*words, "--name", "bob", "--listen", "127.0.0.1:0")
    settle(ann, bob.mount())
    assert (bob.root / "file").read_text() == "from ann"
    wait_for(lambda: all(each.weight and each.holds == ann.sync() for each in ann.status().members), "bob to vote")

    bob.stop()
    (ann.root / "file").write_text("later")
    behind = ann.sync() - ann.status().members[1].holds
    wait_for(lambda: not ann.connected(), "bob to be gone")
    browser.open(Page.of(ann).url)
    browser.find(".finding", "bob is off or out of reach. Your changes still commit")
    browser.find(".devices p", "ann has the deciding vote")
    role, heard, copy, *_ = row_of(browser, "bob")
    assert role == "writer" and copy == f"{behind} version{'s' * (behind > 1)} behind"
    assert 0 <= browser.run("return Date.now() - Date.parse(arguments[0].replace('\\u202f', ' '))", heard) < 600_000

    browser.click(".members button", "Remove")
    browser.click("dialog button", "Remove")
    browser.find("#toast", "Removed bob")
    browser.wait_for_texts(".members tbody th", ["ann"])
    (ann.root / "secret").touch()
    ann.sync()
    bob.mount()
    wait_for(lambda: not bob.status().member, "bob to hear of it")
    assert not (bob.root / "secret").exists()


def test_the_button_of_the_warning_saves_a_recovery_key_that_works(duo, page, browser, tmp_path):
    browser.open(page.url)
    browser.click(".warnings button", "Save a recovery key")
    for place, refusal in (("key", "whole path"), (duo.here, "inside this volume"), (tmp_path / "no/key", "No such")):
        browser.type("dialog [name=file]", f"{place}{Keys.ENTER}")
        browser.find("dialog .banner.bad", refusal)
    browser.type("dialog [name=file]", f"{tmp_path}{Keys.ENTER}")
    browser.find("dialog", f"The key is in {(key := tmp_path / 'oceanfs-recovery.key')}")
    browser.click("dialog button", "Close")
    wait_for(lambda: "no recovery key" not in "".join(browser.texts(".warnings li")), "the warning to go")
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    assert duo.ann.client.call(ListRecoveryRisks(key.read_bytes().hex(), force=True))
    assert ["400" in each for each in browser.errors()] == [True] * 3


def test_uncommitted_work_is_listed_by_file_until_the_button_takes_the_device_online(duo, browser):
    (duo.there / "old").write_text("old")
    duo.settle()
    duo.bob.go_offline()
    (duo.there / "old").unlink()
    (duo.there / "<b>new").write_text("new")
    browser.open(Page.of(duo.bob).url)
    top = duo.here.name
    browser.wait_for_texts(".uncommitted li", [f"added{top}/<b>new", f"removed{top}/old"])
    browser.find(".devices button:disabled", "Invite a device")
    browser.click(".verdict button", "Go online")
    wait_for(lambda: [each.name for each in duo.here.iterdir()] == ["<b>new"], "the work to reach ann")
    browser.wait_for_texts(".uncommitted li", [])


def test_the_buttons_of_a_loss_bring_it_back_or_let_it_go(fleet, browser):
    ann, bob = fleet.mounted("ann", "bob")
    for number in range(20):
        (ann.root / str(number)).write_text("precious")
    ann.client.create_snapshot("kept")
    settle(ann, bob)
    bob.client.delete_snapshot("kept")
    for number in range(20):
        (bob.root / str(number)).unlink()
    wait_for(lambda: {"mass_change", "deleted_snapshot"} <= ann.warnings().keys(), "the warnings")
    browser.open(Page.of(ann).url)
    browser.click(".warnings button", "Bring it back")
    browser.click("dialog button", "Bring it back")
    browser.find("dialog", "Brought back the snapshot kept")
    assert (ann.root / ".snapshots/kept/7").read_text() == "precious"
    browser.click("dialog button", "Close")
    browser.click(".warnings a", "See what changed")
    browser.find(".change", "removed")
    browser.driver.back()
    browser.click(".warnings button", "Let it go")
    browser.find("dialog", "bob deleted or rewrote much of the volume")
    browser.click("dialog button", "Let it go")
    wait_for(lambda: "mass_change" not in {**ann.warnings(), **bob.warnings()}, "the warning to go on both")
