"""The routers that other tests rely on behave as real ones do."""

import socket

import pytest

from testkit.devices import PATIENCE_S, wait_until_connected


def seen_as(caller, server, host):
    """Returns the address that the server sees, when the caller calls from port 5000."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    with server.entered():
        listener = socket.create_server((host, 0), family=family)
    with listener, caller.entered(), socket.socket(family) as call:
        call.settimeout(PATIENCE_S)
        call.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        call.bind(("", 5000))
        call.connect(listener.getsockname())
        connection, address = listener.accept()
        connection.close()
        return address[:2]


def test_one_kind_of_router_keeps_a_port_and_the_other_draws_a_new_one(internet):
    server, home, cafe = internet.server(), internet.router(ipv6="firewalled"), internet.router("fully-random")
    desktop, laptop = home.host(), cafe.host()
    assert seen_as(desktop, server, server.ipv4) == (home.ipv4, 5000)
    assert seen_as(desktop, server, server.ipv6) == (desktop.ipv6, 5000)
    seen = {seen_as(laptop, server, server.ipv4) for _ in range(4)}
    assert {host for host, _ in seen} == {cafe.ipv4}
    assert len(seen) > 1

    with desktop.entered():
        listener = socket.create_server(("", 7411), family=socket.AF_INET6, dualstack_ipv6=True)
    with listener, server.entered():
        for host in (home.ipv4, desktop.ipv4, desktop.ipv6):
            with pytest.raises(TimeoutError):
                socket.create_connection((host, 7411), timeout=0.05)

    laptop.move_to(home)
    assert seen_as(laptop, server, server.ipv4)[0] == home.ipv4


def test_a_device_behind_two_routers_joins_one_on_a_server(internet, fleet):
    server = internet.server().device(fleet, "server").init().start()
    laptop = internet.router(behind=internet.router("fully-random")).host().device(fleet, "laptop")
    laptop.ctl("join", server.client.invite(), "--name", "laptop")
    wait_until_connected(server, laptop)
