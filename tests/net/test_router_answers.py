"""Bad answers, from a mock of a router in namespaces that lead nowhere else. None may crash, hang or mislead."""

import socket
import struct
from contextlib import ExitStack, asynccontextmanager, closing, suppress

import pytest
import trio

from oceanfs.net.address import Address
from oceanfs.net.mapping import gateway_http, upnp
from oceanfs.net.mapping.gateway import MappingRequest, NotMapped, RouterSilent, ipv4_gateway
from oceanfs.net.mapping.nat_pmp import NatPmpClient
from oceanfs.net.mapping.pcp import PcpClient
from oceanfs.net.mapping.upnp import UpnpClient
from testkit.routers import Internet
from tests.net.mappers import eventually, mapping, outcome

ROUTER, NEIGHBOUR, OUTER = "192.168.1.1", "192.168.1.3", "198.18.1.2"
SERVICE = "<service><serviceType>urn:schemas-upnp-org:service:WANIPConnection:1</serviceType>"

pytestmark = pytest.mark.usefixtures("patient_mapper")


@pytest.fixture(scope="module")
def lan(namespaces):
    with closing(Internet()) as internet:
        router = internet.router()
        yield router, router.host(), router.host()


@pytest.fixture
def asked(lan):
    with lan[1].entered():
        yield MappingRequest(ipv4_gateway(), 7411, 20_000, 600, b"n" * 12)


@asynccontextmanager
async def answering(host, port, answers, *, replier=None, http=None):
    """Answers each datagram to `port` with those that `answers` returns, and each request to port 80 by `http`."""

    async def serve_udp():
        while True:
            data, sender = await udp.recvfrom(2048)
            for answer in answers(data):
                await out.sendto(answer, sender)

    async def serve_http(stream):
        with suppress(trio.BrokenResourceError):
            if (answer := http(await stream.receive_some())) is not None:
                await stream.send_all(answer)
            if answer is None or answer.endswith(b"\n"):
                await trio.sleep_forever()

    with ExitStack() as stack:
        with host.entered():
            udp = out = stack.enter_context(trio.socket.socket(type=socket.SOCK_DGRAM))
            tcp = stack.enter_context(
                trio.socket.from_stdlib_socket(stack.enter_context(socket.create_server(("", 80))))
            )
        await udp.bind(("", port))
        if replier is not None:
            with replier.entered():
                out = stack.enter_context(trio.socket.socket(type=socket.SOCK_DGRAM))
        async with trio.open_nursery() as nursery:
            nursery.start_soon(serve_udp)
            nursery.start_soon(trio.serve_listeners, serve_http, [trio.SocketListener(tcp)])
            yield
            nursery.cancel_scope.cancel()


def pcp_answer(request, host=OUTER, port=20_000, lease_s=600):
    header = struct.pack("!BBxBI16x", 2, 0x81, 0, lease_s)
    return header + request[24:42] + struct.pack("!H10xH", port, 0xFFFF) + socket.inet_aton(host)


def found_at(location):
    return lambda _: [b"HTTP/1.1 200 OK\r\nST: InternetGatewayDevice:1\r\nLocation: %s\r\n\r\n" % location.encode()]


def ok(text, status=200):
    return b"HTTP/1.1 %d X\r\nContent-Length: %d\r\n\r\n%s" % (status, len(text), text.encode())


def gateway_with(control="/control", outer=OUTER, fault=None):
    def answer(request):
        if request.startswith(b"GET"):
            return ok(f"<root>{SERVICE}<controlURL>{control}</controlURL></service></root>\n")  # and stays connected
        if fault and b"#AddPortMapping" in request:
            return ok(f"<a><errorCode>{fault}</errorCode></a>", 500)
        return ok(f"<a><NewExternalIPAddress>{outer}</NewExternalIPAddress></a>")

    return answer


async def test_pcp_and_nat_pmp_pass_over_what_does_not_answer_their_request(lan, asked):
    def answers(request):
        if request[0] == 2:
            wrong, right = pcp_answer(request, port=1), pcp_answer(request)
            others = [wrong.replace(b"n" * 12, b"x" * 12), wrong.replace((7411).to_bytes(2), b"\0\x16")]
        elif request[1] == 0:
            wrong, right, others = b"\0\x80" + bytes(10), b"\0\x80" + bytes(6) + socket.inet_aton(OUTER), []
        else:
            wrong, right = (b"\0\x82" + struct.pack("!6xHHI", port, 20_000, 600) for port in (22, 7411))
            others = [wrong]
        return [*(wrong[:size] for size in range(len(wrong))), b"\xfe" * 3000, request, *others, right]

    async with answering(lan[0], 5351, answers):
        for client in (PcpClient, NatPmpClient):
            assert (await client(asked).map()).address == Address(OUTER, 20_000)


@pytest.mark.parametrize(
    "grant",
    [
        *({"host": host} for host in ("127.0.0.1", "0.0.0.0", "10.0.0.1", "100.64.0.1", "169.254.0.9", "224.0.0.1")),
        {"port": 0},
        {"lease_s": 0},
    ],
)
async def test_a_grant_that_nobody_could_call_is_given_back_and_told_to_nobody(
    lan, asked, tmp_path, monkeypatch, grant
):
    def answers(request):
        heard.append(request)
        return [pcp_answer(request, **grant) if request[0] == 2 else b"\0\x80\0\2" + bytes(8)]

    heard = []
    monkeypatch.setattr(upnp, "SEARCH_WAITS_S", ())
    async with answering(lan[0], 5351, answers), mapping(tmp_path) as (port, mapper):
        assert ((await outcome(mapper)).address, port.mapped) == (None, None)
        assert [int.from_bytes(each[4:8]) for each in heard[:2]] == [600, 0]


async def test_a_short_lease_is_renewed_in_time_and_at_the_port_that_was_granted(lan, asked, tmp_path):
    def answers(request):
        heard.append(int.from_bytes(request[42:44]))
        return [pcp_answer(request, port=4000, lease_s=2)]

    heard = []
    async with answering(lan[0], 5351, answers), mapping(tmp_path):
        await eventually(lambda: len(heard) > 1)
    assert heard[1] == 4000


async def test_only_the_gateway_is_believed_when_it_comes_to_upnp(lan, asked, monkeypatch):
    router, _, neighbour = lan
    async with answering(router, 1900, found_at(f"http://{ROUTER}/"), http=gateway_with()):
        assert (await UpnpClient(asked).map()).address == Address(OUTER, 20_000)
    monkeypatch.setattr(upnp, "SEARCH_WAITS_S", (0.2,))
    async with answering(router, 1900, found_at(f"http://{ROUTER}/"), replier=neighbour, http=gateway_with()):
        with pytest.raises(RouterSilent):
            await UpnpClient(asked).map()


@pytest.mark.parametrize(
    ("location", "http", "failure"),
    [
        (f"http://{NEIGHBOUR}/", None, "refers to another machine"),
        (f"http://{ROUTER}@{NEIGHBOUR}/", None, "refers to another machine"),
        (f"ftp://{ROUTER}/", None, "refers to another machine"),
        (f"http://{ROUTER}:99999/", None, "not UPnP"),
        ("/", gateway_with(control=f"//{NEIGHBOUR}/control"), "refers to another machine"),
        ("/", lambda _: ok(f"<root><URLBase>http://{NEIGHBOUR}/</URLBase></root>"), "refers to another machine"),
        ("/", lambda _: b"HTTP/1.1 302 X\r\nLocation: http://%s/\r\n\r\n." % NEIGHBOUR.encode(), "not UPnP"),
        ("/", gateway_with(control="/a b"), "not UPnP"),
        ("/", gateway_with(outer="router.example"), "has no public address"),
        ("/", gateway_with(fault=725), "only for good"),
        ("/", gateway_with(fault=718), "no free port"),
        ("/", gateway_with(fault="&#x9b;2J"), "not UPnP"),
        ("/", lambda _: ok('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'), "not UPnP"),
        ("/", lambda _: ok("<a>" * 15_000 + "</a>" * 15_000), "offers no port mapping"),
        ("/", lambda _: ok('<?xml version="1.0" encoding="none"?><a/>'), "offers no port mapping"),
        ("/", lambda _: ok("<a>" + " " * (1 << 20) + "</a>"), "not UPnP"),
        ("/", lambda _: b"HTTP/1.1 200 X\r\nTransfer-Encoding: chunked\r\n\r\n" + b"f" * 40 + b"\r\n<a>", "not UPnP"),
        ("/", lambda _: b"\xff" * 100, "not UPnP"),
    ],
)
async def test_upnp_refuses_a_bad_answer_and_calls_no_other_machine(lan, asked, location, http, failure):
    router, _, neighbour = lan
    calls = []
    bystander = answering(neighbour, 1900, lambda _: [], http=calls.append)
    async with answering(router, 1900, found_at(location), http=http), bystander:
        with pytest.raises(NotMapped, match=failure):
            await UpnpClient(asked).map()
    assert not calls


async def test_upnp_gives_up_on_a_router_that_never_finishes(lan, asked, monkeypatch):
    monkeypatch.setattr(gateway_http, "ANSWER_S", 0.1)
    async with answering(lan[0], 1900, found_at("/"), http=lambda _: b"HTTP/1.1 200 X\r\n"):
        with pytest.raises(RouterSilent):
            await UpnpClient(asked).map()
