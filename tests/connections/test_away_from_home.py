"""Real devices behind real routers, with default settings and no relay."""

import re

from oceanfs.api.reach import GetReach
from oceanfs.ctl.checkup import group, ways
from oceanfs.ctl.checkup.facts import DeviceFacts
from oceanfs.ledger.token import parse_token
from oceanfs.net.address import Address
from oceanfs.statedir.directory import StateDirectory
from testkit.devices import settle, wait_for


def mapped(device):
    router = device.client.call(GetReach()).ipv4
    return router and router.address and Address.parse(router.address)


def found(check, device):
    findings = check(DeviceFacts.gather(StateDirectory(device.state)))
    return " ".join(f"{each.level}: {each.message} {each.advice}" for each in findings)


def crosses(writer, reader, name):
    (writer.root / name).write_text(name)
    wait_for((reader.root / name).exists, f"{name} to arrive")


def test_a_laptop_that_left_home_calls_the_port_that_the_router_mapped(internet, fleet):
    home, cafe = internet.router(mappable=True), internet.router("fully-random")
    desktop, laptop = home.host().device(fleet, "desktop"), home.host().device(fleet, "laptop")
    home.start_miniupnpd("PCP")
    desktop.init().mount()
    assert not home.mapped_ports(), "it does not listen yet"
    laptop.join(desktop.client.invite(address=f"{desktop.host.ipv4}:7411")).mount()
    address = wait_for(lambda: mapped(desktop), "a mapping")
    assert address in parse_token(desktop.client.invite()).addresses
    wait_for(lambda: mapped(laptop), "a second mapping")
    laptop.configure("port_mapping", "false")
    wait_for(lambda: home.mapped_ports() == {address.port}, "the laptop to give its port back")
    assert found(ways.router, desktop).startswith(f"ok: The router forwards {address} here, by PCP.")
    assert re.match("warning: Port mapping is off.*port_mapping true.*oceanfs-ctl relay", found(ways.router, laptop))
    settle(desktop, laptop)

    laptop.stop()
    laptop.host.move_to(cafe)
    crosses(laptop.mount(), desktop, "from the cafe")
    assert found(ways.ways, laptop).startswith("ok: desktop: direct.")
    assert re.match("ok: .* a way beyond its network, to desktop", found(ways.router, laptop))

    desktop.go_offline()
    wait_for(lambda: not home.mapped_ports(), "an offline device to give its port back")
    wait_for(lambda: not laptop.connected(), "the desktop to be missed")
    assert "switch on UPnP or NAT-PMP in one side's router" in found(group.reachability, laptop)
    desktop.go_online()
    crosses(desktop, laptop, "at the same port")
    desktop.stop()
    wait_for(lambda: not home.mapped_ports(), "a stopped device to give its port back")


def test_a_laptop_that_is_carried_off_drops_its_connection_and_calls_by_ipv6(internet, fleet):
    home, cafe = internet.router(ipv6="open"), internet.router("fully-random", ipv6="firewalled")
    desktop, laptop = home.host().device(fleet, "desktop"), home.host().device(fleet, "laptop")
    desktop.init().mount()
    laptop.join(desktop.client.invite(address=f"{desktop.host.ipv4}:7411")).mount()
    laptop.configure("log_level", "debug")
    crosses(laptop, desktop, "at home")
    settle(desktop, laptop)

    laptop.host.move_to(cafe)
    crosses(laptop, desktop, "from the cafe")
    assert "did not survive the change of network" in laptop.log()
    assert found(ways.ways, laptop).startswith("ok: desktop: direct, by IPv6.")
    assert f"[{desktop.host.ipv6}]:7411, if no firewall" in found(ways.router, desktop)
