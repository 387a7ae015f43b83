"""Real devices behind real routers, which neither can call through."""

import os
from contextlib import closing

import pytest

from oceanfs.api.settings import SetRelay
from oceanfs.api.status import MemberStatus
from oceanfs.history.relay_address import RelayAddress
from oceanfs.ledger.token import parse_token
from testkit.devices import Device, Fleet, settle, wait_for
from testkit.relays import RelayProcess
from testkit.routers import Internet, Router


def seen_by(device: Device, other: Device) -> MemberStatus:
    return next(member for member in device.status().members if member.name == other.name)


def wait_for_way(way: str | None, one: Device, other: Device) -> None:
    wait_for(lambda: seen_by(one, other).way == seen_by(other, one).way == way, f"{one} and {other} to be {way}")


def keep_apart(internet: Internet, one: Router, other: Router) -> None:
    ends = f"{{ {one.ipv4}, {other.ipv4} }}"
    hook = "type filter hook forward priority filter"
    internet.core.nft(f"table ip apart {{\nchain forward {{\n{hook}\nip saddr {ends} ip daddr {ends} drop\n}}\n}}")


@pytest.fixture
def relay(internet, tmp_path):
    with closing(RelayProcess(tmp_path / "relay", spawn=internet.server().spawn)) as started:
        yield started


def test_two_devices_that_have_never_met_join_and_sync_through_a_relay(internet, relay, fleet: Fleet):
    desktop = internet.router().host().device(fleet, "desktop").init()
    laptop = internet.router("fully-random").host().device(fleet, "laptop")
    assert desktop.ctl("config", "relay", relay.address).stderr.count("\n") == 1  # that the daemon was started
    laptop.ctl("join", desktop.client.invite(), "--name", "laptop")
    wait_for_way("relay", desktop, laptop)
    (desktop.mount().root / "file").write_bytes(data := os.urandom(3 << 20))
    settle(desktop, laptop.mount())
    assert (laptop.root / "file").read_bytes() == data
    assert "connected (by the relay)" in laptop.ctl("members").stdout
    assert laptop.json("config", "relay") == relay.address
    where = str(RelayAddress.parse(relay.address))
    assert seen_by(laptop, desktop).through == where
    assert [(each.address, each.connected) for each in laptop.status().relays] == [(where, True)]

    laptop.host.move_to(internet.router("fully-random"))
    (laptop.root / "moved").write_text("from another network")
    settle(desktop, laptop)
    assert (desktop.root / "moved").read_text() == "from another network"

    address = relay.address
    assert "Traceback" not in relay.stop()
    wait_for_way(None, desktop, laptop)
    assert where in wait_for(lambda: laptop.warnings().get("relay"), "a warning")
    (laptop.root / "later").write_text("written meanwhile")
    relay.start()
    assert relay.address == address
    wait_for_way("relay", desktop, laptop)
    settle(desktop, laptop)
    assert (desktop.root / "later").read_text() == "written meanwhile"
    assert "relay" not in laptop.warnings()

    assert "Only an admin" in laptop.refusal("config", "relay", "")
    desktop.client.call(SetRelay(""))
    wait_for(lambda: not laptop.status().relays, "the laptop to hear that there is no relay")
    wait_for_way(None, desktop, laptop)
    events = [event for entry in laptop.client.log() for event in entry.events]
    assert events == ["desktop took the relay away", f"desktop set the relay to {where}"]
    for shown in (desktop.log(), laptop.log(), repr(laptop.status()), repr(RelayAddress.parse(address))):
        assert address[-30:] not in shown
        assert repr(RelayAddress.parse(address).secret) not in shown


def test_a_carried_connection_turns_direct_in_the_middle_of_a_read(internet, relay, fleet: Fleet):
    home, cafe = internet.router(), internet.router()
    keep_apart(internet, home, cafe)
    desktop = home.host().device(fleet, "desktop").init().mount()
    desktop.client.call(SetRelay(relay.address))
    (desktop.root / "film").write_bytes(data := os.urandom(16 << 20))
    desktop.sync()
    laptop = cafe.host().device(fleet, "laptop").join(desktop.client.invite(), cache_size="64M").mount()
    wait_for_way("relay", desktop, laptop)
    settle(desktop, laptop)
    desktop.configure("upload_limit", "256K")
    reader = laptop.host.spawn("cp", laptop.root / "film", laptop.home / "copy")
    wait_for(lambda: laptop.status().bytes_received > 128 << 10, "the read to be under way")
    internet.core.nft("delete table ip apart")
    wait_for_way("punched", desktop, laptop)
    assert reader.poll() is None
    assert (seen_by(laptop, desktop).address, seen_by(desktop, laptop).address) == (home.ipv4, cafe.ipv4)
    relay.stop()
    desktop.configure("upload_limit", "0")
    assert reader.wait(60) == 0
    assert (laptop.home / "copy").read_bytes() == data
    (laptop.root / "note").write_text("direct")
    settle(desktop, laptop)
    assert (desktop.root / "note").read_text() == "direct"
    (desktop.root / "unasked").touch()
    wait_for((laptop.root / "unasked").exists, "the laptop to be fed again")


def test_devices_that_are_already_apart_meet_at_a_relay_that_is_named_on_each(internet, relay, fleet: Fleet):
    home, cafe = internet.router(), internet.router("fully-random")
    desktop = home.host().device(fleet, "desktop").init().start()
    laptop = home.host().device(fleet, "laptop").join(desktop.client.invite())
    wait_for_way("direct", desktop, laptop)
    laptop.stop()
    laptop.host.move_to(cafe)
    assert desktop.client.call(SetRelay(relay.address)).is_the_volumes
    assert parse_token(desktop.client.invite()).contact.relay == RelayAddress.parse(relay.address)
    assert "this device alone" in laptop.start().ctl("config", "relay", relay.address).stderr
    wait_for_way("relay", desktop, laptop)
    settle(desktop, laptop)
    laptop.host.move_to(home)
    laptop.stop()
    wait_for_way("direct", desktop, laptop.start())
    desktop.client.call(SetRelay(""))
    wait_for(lambda: not laptop.status().relays, "the laptop's own setting to have given way to the volume's")


def test_a_member_carries_traffic_until_it_has_arranged_a_simultaneous_open(internet, fleet: Fleet):
    home, cafe = internet.router(), internet.router()
    keep_apart(internet, home, cafe)
    server = internet.server().device(fleet, "server").init().start()
    desktop = home.host().device(fleet, "desktop").join(server.client.invite())
    laptop = cafe.host().device(fleet, "laptop").join(server.client.invite())
    wait_for_way("member", desktop, laptop)
    assert seen_by(laptop, desktop).way_in_words == "through server"
    internet.core.nft("delete table ip apart")
    wait_for_way("punched", desktop, laptop)
    server.stop()
    (laptop.mount().root / "note").write_text("direct")
    settle(desktop.mount(), laptop)
    assert (desktop.root / "note").read_text() == "direct"
