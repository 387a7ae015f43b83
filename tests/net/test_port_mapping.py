"""Each protocol against a real miniupnpd, on a router in namespaces that lead nowhere else."""

import pytest
import trio.testing

from oceanfs.net.address import Address
from oceanfs.peers import port_mapper
from testkit.devices import wait_for
from tests.net.mappers import call, eventually, mapping, outcome

PROTOCOLS = "PCP", "NAT-PMP", "UPnP"

pytestmark = pytest.mark.usefixtures("patient_mapper")


@pytest.fixture
def home(internet):
    return internet.router(mappable=True, ipv6="firewalled")


@pytest.fixture
def desktop(home):
    with (host := home.host()).entered():
        yield host


@pytest.mark.parametrize("protocol", PROTOCOLS)
async def test_a_port_is_mapped_and_given_back(internet, home, desktop, tmp_path, protocol):
    home.start_miniupnpd(protocol)
    async with mapping(tmp_path) as (port, mapper):
        await mapper.until_answered()
        state = mapper.ipv4
        assert (state.protocol, state.failure, state.address.host) == (protocol, None, home.ipv4)
        assert state.address in port.addresses()
        call(internet.server(), state.address)

        mapper.enable(False)
        await eventually(lambda: not home.mapped_ports())
        assert state.address not in port.addresses()
        mapper.enable(True)
        assert await outcome(mapper) == state
    assert not home.mapped_ports()


@pytest.mark.parametrize("protocol", PROTOCOLS)
async def test_a_second_device_that_wants_the_same_port_gets_another(home, desktop, tmp_path, protocol):
    home.start_miniupnpd(protocol)
    async with mapping(tmp_path / "first") as (_, first):
        taken = (await outcome(first)).address.port
        with home.host().entered():
            async with mapping(tmp_path / "second") as (_, second):
                other = (await outcome(second)).address.port
                assert other != taken
                assert home.mapped_ports() == {taken, other}
        assert home.mapped_ports() == {taken}


async def test_a_router_that_has_restarted_is_asked_again(internet, home, desktop, tmp_path, monkeypatch):
    monkeypatch.setattr(port_mapper, "MAX_RENEWAL_S", 0.1)
    first = home.start_miniupnpd("UPnP")
    async with mapping(tmp_path) as (_, mapper):
        address = (await outcome(mapper)).address
        first.kill()
        first.wait()
        home.nft("flush chain inet router mapped; flush chain inet router mapped_in")
        home.start_miniupnpd("PCP")
        await eventually(lambda: mapper.ipv4.protocol == "PCP")
        assert mapper.ipv4.address == address
        call(internet.server(), address)


async def test_pcp_opens_the_ipv6_firewall(internet, home, desktop, tmp_path):
    home.start_miniupnpd("PCP")
    async with mapping(tmp_path) as (port, mapper):
        await eventually(lambda: mapper.ipv6 and mapper.ipv6.address)
        assert mapper.ipv6.address == Address(desktop.ipv6, port.listening.port)
        call(internet.server(), mapper.ipv6.address)
    assert "dport" not in home.run("nft", "list", "chain", "inet", "router", "mapped").stdout


async def test_a_router_behind_another_gives_no_address(internet, tmp_path):
    inner = internet.router(behind=internet.router())
    inner.start_miniupnpd(*PROTOCOLS)
    with inner.host().entered():
        async with mapping(tmp_path) as (port, mapper):
            state = await outcome(mapper)
            assert (state.address, port.mapped, inner.mapped_ports()) == (None, None, set())
            assert state.failure == "has no public address"


async def test_nothing_is_asked_by_a_device_on_loopback_or_with_a_public_address(internet, home, desktop, tmp_path):
    home.start_miniupnpd(*PROTOCOLS)
    async with mapping(tmp_path / "loopback", Address("127.0.0.1", 0)) as (_, mapper):
        await trio.testing.wait_all_tasks_blocked()
        assert (mapper.ipv4, mapper.ipv6) == (None, None)
    with internet.server().entered():
        async with mapping(tmp_path / "server", Address("0.0.0.0", 0)) as (_, mapper):
            await trio.testing.wait_all_tasks_blocked()
            assert (mapper.ipv4, mapper.ipv6) == (None, None)


async def leave_it(_):
    """Stands for `_unmap` in a daemon that crashes."""


@pytest.mark.parametrize("protocol", PROTOCOLS)
async def test_after_a_crash_the_same_mapping_is_taken_up(home, desktop, tmp_path, monkeypatch, protocol):
    home.start_miniupnpd(protocol)
    with monkeypatch.context() as crashing:
        crashing.setattr(port_mapper, "_unmap", leave_it)
        async with mapping(tmp_path) as (_, mapper):
            state = await outcome(mapper)
    assert home.mapped_ports() == {state.address.port}
    async with mapping(tmp_path) as (_, mapper):
        assert await outcome(mapper) == state
    assert not home.mapped_ports()


def test_what_a_crash_leaves_runs_out(home, tmp_path, monkeypatch):
    async def crash(protocol):
        with home.host().entered():
            async with mapping(tmp_path / protocol) as (_, mapper):
                assert (await outcome(mapper)).protocol == protocol

    monkeypatch.setattr(port_mapper, "LEASE_S", 2)
    monkeypatch.setattr(port_mapper, "_unmap", leave_it)
    home.start_miniupnpd(*PROTOCOLS)
    for protocol in PROTOCOLS:
        home.answer_only(protocol)
        trio.run(crash, protocol)
    wait_for(lambda: not home.mapped_ports(), "the leases to run out")
