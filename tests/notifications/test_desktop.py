"""Notifications on a real session bus, which the test starts."""

import os
import shutil
from functools import partial

import pytest
import trio

from oceanfs.notifications.desktop import Desktop, DesktopNotice, desktop_in
from testkit.devices import apart, settle, wait_for
from tests.conftest import unavailable
from tests.notifications.bus import Shown, notification_service, private_bus


@pytest.fixture
def bus(tmp_path_factory):
    if not shutil.which("dbus-daemon"):
        unavailable("This needs the package dbus-daemon.")
    with private_bus(tmp_path_factory.mktemp("bus")) as address:
        yield address


def test_a_conflict_and_a_mass_deletion_are_each_shown_once_unless_that_is_turned_off(bus, fleet, monkeypatch):
    monkeypatch.setenv("DBUS_SESSION_BUS_ADDRESS", bus)
    with notification_service(bus) as shown:
        ann = fleet.founder().mount()
        ann.configure("notifications", "false")
        bob = fleet.lazy(ann, "bob")
        for number in range(20):
            (ann.root / str(number)).write_text("precious")
        settle(ann, bob)
        with apart(bob):
            for device in (ann, bob):
                (device.root / "--help <b>&\n\udcff").write_text(device.name)
        settle(ann, bob)
        wait_for(lambda: shown, "the conflict")
        assert "in '--help &lt;b&gt;&amp;\\n\\udcff'." in shown[0].body

        for number in range(20):
            (ann.root / str(number)).unlink()
        wait_for(lambda: len(shown) > 1, "the deletion")
    assert [(each.summary, each.urgency) for each in shown] == [
        ("1 new conflict", 1),
        ("Many files were deleted or rewritten", 2),
    ]
    ann.ctl(*shown[1].body.split("`")[1].split()[1:])
    assert (ann.root / "7").read_text() == "precious"


def test_markup_is_escaped_only_for_a_desktop_that_reads_it_and_no_desktop_is_no_error(bus, tmp_path):
    notice = DesktopNotice("Title", "<a href='x'>&amp;")
    show = partial(trio.run, Desktop(bus).show, notice)
    assert not show()
    assert not any(trio.run(Desktop(each).show, notice) for each in (f"unix:path={tmp_path}/absent", "unix:"))
    with notification_service(bus, ["body"]) as shown:
        assert show()
    assert shown == [Shown("Title", notice.body, 1)]


@pytest.mark.parametrize(
    ("environment", "address"),
    [
        ({}, None),
        ({"XDG_RUNTIME_DIR": "/a;b"}, "unix:path=/a%3bb/bus"),
        ({"XDG_RUNTIME_DIR": "/a", "DBUS_SESSION_BUS_ADDRESS": "disabled:"}, None),
        ({"DBUS_SESSION_BUS_ADDRESS": "autolaunch:;unix:abstract=b"}, "unix:abstract=b"),
    ],
)
def test_the_bus_is_the_local_one_that_the_environment_names(environment, address):
    assert desktop_in(environment) == (address and Desktop(address))


def test_no_other_tests_daemon_has_a_desktop(fleet):
    assert desktop_in(os.environ) is None and desktop_in(fleet.device("ann").environment) is None
