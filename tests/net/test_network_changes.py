import trio.testing

from oceanfs.net.address import Address, reachable_at
from oceanfs.net.interfaces import attachment
from oceanfs.peers.network_changes import ClockReading, NetworkChanges
from testkit.devices import PATIENCE_S


async def test_leaving_a_network_and_joining_one_are_both_noticed(internet):
    home, cafe, changes = internet.router(), internet.router(), NetworkChanges()
    laptop = home.host()
    with laptop.entered(), trio.fail_after(PATIENCE_S):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(changes.watch)
            await trio.testing.wait_all_tasks_blocked()
            for step in (laptop.unplug, lambda: laptop.move_to(cafe), lambda: cafe.ip("link set lan-2 down")):
                step()
                await changes.changed.wait()
            nursery.cancel_scope.cancel()


def test_a_containers_link_is_no_change_and_only_lasting_ipv6_addresses_are_told(internet):
    laptop = internet.router(ipv6="open").host()
    with laptop.entered():
        before = attachment()
        laptop.ip(
            "link add one type veth peer name two",
            "link set one up",
            "link set two up",
            "address add 2001:db8:1:1::99/64 dev eth0 nodad preferred_lft 0",
        )
        assert attachment() == before
        laptop.set("ipv6/conf/eth0/use_tempaddr", 2)
        laptop.ip("address add 2001:db8:1:1::77/64 dev eth0 nodad mngtmpaddr")
        assert "temporary" in laptop.run("ip", "address").stdout
        hosts = {each.host for each in reachable_at(Address("", 7411))}
    assert hosts == {"127.0.0.1", laptop.ipv4, laptop.ipv6, "2001:db8:1:1::77"}


def test_a_wake_shows_in_the_clocks():
    before = ClockReading(running_s=100, boot_s=200, wall_s=300)
    suspended, paused, frozen = ClockReading(101, 205, 301), ClockReading(101, 201, 360), ClockReading(130, 230, 330)
    ordinary, busy, set_back = ClockReading(101, 201, 301), ClockReading(104, 204, 304), ClockReading(101, 201, 0)
    assert all(each.has_slept_since(before) for each in (suspended, paused, frozen))
    assert not any(each.has_slept_since(before) for each in (ordinary, busy, set_back))
