"""A small internet for tests: network namespaces, real nftables routers, and real devices behind them.

    with closing(Internet()) as internet:
        home, cafe = internet.router(), internet.router("fully-random")
        desktop, laptop = home.host().device(fleet, "desktop"), cafe.host().device(fleet, "laptop")

No link leads out of these namespaces, so nothing that is sent in them reaches a real network. It needs root.
"""

import ctypes
import os
import re
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal
from unittest.mock import patch

from testkit.devices import NO_PORT_MAPPING, Argument, Device, Fleet, Result, run, wait_for

Nat = Literal["masquerade", "fully-random"]
"""`masquerade` keeps a source port where it can. `fully-random` draws a new one for each connection."""
Ipv6 = Literal["none", "open", "firewalled"]
"""A firewalled network lets in only the answers to what it sent, as most home routers do."""
MappingProtocol = Literal["PCP", "NAT-PMP", "UPnP"]

EVERY_ADDRESS = ":7411"
_CLONE_NEWNET = 0x40000000
_OWN_NAMESPACE = "/proc/thread-self/ns/net"
_libc = ctypes.CDLL(None, use_errno=True)

_RULES = """
table inet router {{
    chain mapped {{ }}
    chain mapped_in {{ }}
    chain mapped_out {{ }}
    chain requests {{ }}
    chain input {{
        type filter hook input priority filter
        iifname "lan" jump requests
        iifname "eth0" ct state new meta l4proto {{ tcp, udp }} {unasked}
    }}
    chain forward {{
        type filter hook forward priority filter
        iifname != "eth0" accept
        ct state established,related accept
        jump mapped
        meta nfproto ipv6 {unasked_ipv6}
        drop
    }}
    chain prerouting {{
        type nat hook prerouting priority dstnat
        jump mapped_in
    }}
    chain postrouting {{
        type nat hook postrouting priority srcnat
        jump mapped_out
        oifname "eth0" meta nfproto ipv4 {masquerade}
    }}
}}
"""
_MINIUPNPD = """
ext_ifname=eth0
listening_ip=lan
enable_upnp=yes
enable_natpmp=yes
secure_mode=yes
min_lifetime=1
uuid=00000000-0000-4000-8000-000000000000
upnp_table_name=router
upnp_nat_table_name=router
upnp_forward_chain=mapped
upnp_nat_chain=mapped_in
upnp_nat_postrouting_chain=mapped_out
"""
_REQUESTS = {"PCP": "udp dport 5351 @th,64,8 2", "NAT-PMP": "udp dport 5351 @th,64,8 0", "UPnP": "udp dport 1900"}


def _checked(result: int) -> None:
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


@contextmanager
def _returning() -> Iterator[None]:
    """Puts this thread back in its present network namespace."""
    with open(_OWN_NAMESPACE, "rb") as outside:
        try:
            yield
        finally:
            _checked(_libc.setns(outside.fileno(), _CLONE_NEWNET))


class Host:
    """A machine with one interface, `eth0`. It shares all but its network with the test."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        with _returning():
            _checked(_libc.unshare(_CLONE_NEWNET))
            self._namespace = os.open(_OWN_NAMESPACE, os.O_RDONLY)
        stack.callback(os.close, self._namespace)
        self.namespace_path = f"/proc/{os.getpid()}/fd/{self._namespace}"
        self.ipv4 = self.ipv6 = ""
        """Its addresses, each empty while it has none."""
        self.set("ipv6/conf/default/accept_dad", 0)
        self.ip("link set lo up")

    @contextmanager
    def entered(self) -> Iterator[None]:
        """The sockets that this thread makes meanwhile, and the programs that it starts, are on this machine."""
        with _returning():
            _checked(_libc.setns(self._namespace, _CLONE_NEWNET))
            yield

    def run(self, *command: Argument, **options: Any) -> Result:
        with self.entered():
            return run(*command, **options)

    def spawn(self, *command: Argument, **options: Any) -> "subprocess.Popen[Any]":
        """Starts a program, which is killed when the internet is closed."""
        with self.entered():
            process = self._stack.enter_context(subprocess.Popen(command, **{"stdin": subprocess.DEVNULL, **options}))
        self._stack.callback(process.kill)
        return process

    def ip(self, *commands: str) -> None:
        self.run("ip", "-batch", "-", input="\n".join(commands), stdin=None)

    def is_up(self, interface: str) -> bool:
        return "state UP" in self.run("ip", "link", "show", interface).stdout

    def nft(self, rules: str) -> str:
        return self.run("nft", "-f", "-", input=rules, stdin=None).stdout

    def set(self, setting: str, value: int) -> None:
        with self.entered():
            Path("/proc/sys/net", setting).write_text(str(value))

    def device(self, fleet: Fleet, name: str) -> "HostedDevice":
        """One with no volume yet."""
        fleet.devices.append(device := HostedDevice(fleet.directory / name, name, self))
        return device

    def unplug(self) -> None:
        """Takes it off its network without a word to anyone, as when a laptop is carried away."""
        self.ip("link delete eth0")
        self.ipv4 = self.ipv6 = ""

    def move_to(self, router: "Router") -> None:
        if self.ipv4:
            self.unplug()
        router.lan.plug(self)


class Segment:
    """A bridge in the gateway's namespace, with a /24 and perhaps a /64. The gateway has the first address of each."""

    def __init__(self, gateway: Host, bridge: str, prefix: str, prefix6: str) -> None:
        self._gateway, self._bridge, self._prefix, self._prefix6 = gateway, bridge, prefix, prefix6
        self._numbers = count(2)
        self.gateway_ipv4 = f"{prefix}.1"
        gateway.ip(
            # Left to itself, a bridge takes a port's MAC, and is lost to its neighbours when that port goes.
            f"link add {bridge} address 02:00:00:00:00:01 type bridge mcast_snooping 0",
            f"address add {prefix}.1/24 dev {bridge}",
            f"address add {prefix6}::1/64 dev {bridge} nodad" if prefix6 else "",
            f"link set {bridge} up",
        )

    def has(self, host: Host) -> bool:
        return host.ipv4.startswith(f"{self._prefix}.")

    def plug(self, host: Host) -> None:
        number = next(self._numbers)
        port = f"{self._bridge}-{number}"
        self._gateway.ip(
            f"link add {port} type veth peer name eth0 netns {host.namespace_path}",
            f"link set {port} master {self._bridge} up",
        )
        host.ipv4, host.ipv6 = f"{self._prefix}.{number}", self._prefix6 and f"{self._prefix6}::{number}"
        commands = [
            "link set eth0 up",
            f"address add {host.ipv4}/24 dev eth0",
            f"route add default via {self._prefix}.1",
        ]
        if host.ipv6:
            commands += [f"address add {host.ipv6}/64 dev eth0 nodad", f"route add ::/0 via {self._prefix6}::1"]
        host.ip(*commands)
        wait_for(lambda: host.is_up("eth0") and self._gateway.is_up(self._bridge), "the kernel to bring the link up")


class Router(Host):
    """A home router. `ipv4` is its outer address, and `lan` the network behind it."""

    def __init__(self, stack: ExitStack, number: int, nat: Nat, ipv6: Ipv6, *, resets: bool) -> None:
        super().__init__(stack)
        self.set("ipv4/ip_forward", 1)
        self.set("ipv6/conf/all/forwarding", 1)
        self.set("ipv4/icmp_ratelimit", 0)
        self.prefix6 = "" if ipv6 == "none" else f"2001:db8:{number}:1"
        self.lan = Segment(self, "lan", f"192.168.{number}", self.prefix6)
        self.nft(
            _RULES.format(
                unasked="reject" if resets else "drop",
                unasked_ipv6="accept" if ipv6 == "open" else "drop",
                masquerade="masquerade fully-random" if nat == "fully-random" else "masquerade",
            )
        )

    def host(self) -> Host:
        self.lan.plug(host := Host(self._stack))
        return host

    def start_miniupnpd(self, *protocols: MappingProtocol) -> "subprocess.Popen[Any]":
        """It maps ports only if the router was made `mappable`."""
        directory = Path(self._stack.enter_context(TemporaryDirectory()))
        (settings := directory / "miniupnpd.conf").write_text(_MINIUPNPD)
        self.answer_only(*protocols)
        with (directory / "log").open("wb") as log:
            process = self.spawn("miniupnpd", "-d", "-f", settings, "-P", directory / "pid", stdout=log, stderr=log)
        wait_for(lambda: b"Listening for NAT-PMP/PCP" in (directory / "log").read_bytes(), "miniupnpd to start")
        return process

    def answer_only(self, *protocols: MappingProtocol) -> None:
        """miniupnpd has one switch for both NAT-PMP and PCP, so the firewall tells them apart by their versions."""
        unwanted = [match for protocol, match in _REQUESTS.items() if protocol not in protocols]
        rules = [f"add rule inet router requests {match} reject" for match in unwanted]
        self.nft("\n".join(["flush chain inet router requests", *rules]))

    def mapped_ports(self) -> set[int]:
        """Returns the outer ports that it forwards now."""
        rules = self.run("nft", "list", "chain", "inet", "router", "mapped_in").stdout
        return set(map(int, re.findall(r"dport (\d+)", rules)))


class Internet:
    """Routes between routers and servers, each on a network of its own. What has no route is lost in silence."""

    def __init__(self) -> None:
        self._stack, self._numbers = ExitStack(), count(1)
        self.core = Host(self._stack)
        """All traffic between networks passes its `forward` hook, where a test can count or drop it."""
        self.core.set("ipv4/ip_forward", 1)
        self.core.set("ipv6/conf/all/forwarding", 1)
        self.core.ip("route add blackhole default", "route add blackhole ::/0")

    def server(self) -> Host:
        """A machine with public addresses of both kinds, and no firewall."""
        self._segment(next(self._numbers)).plug(host := Host(self._stack))
        return host

    def router(
        self,
        nat: Nat = "masquerade",
        *,
        ipv6: Ipv6 = "none",
        resets: bool = False,
        mappable: bool = False,
        behind: Router | None = None,
    ) -> Router:
        """It drops a call that nobody asked for, or with `resets` refuses it. One behind another has no IPv6."""
        number = next(self._numbers)
        router = Router(self._stack, number, nat, ipv6, resets=resets)
        (behind.lan if behind else self._mappable if mappable else self._segment(number)).plug(router)
        if router.prefix6:
            self.core.ip(f"route add {router.prefix6}::/64 via {router.ipv6}")
        return router

    def close(self) -> None:
        self._stack.close()

    @cached_property
    def _mappable(self) -> Segment:
        """miniupnpd maps nothing for an outer address in any of the ranges that are set aside for tests."""
        return Segment(self.core, "mappable", "192.0.1", "2001:db8:0:0")

    def _segment(self, number: int) -> Segment:
        return Segment(self.core, f"net{number}", f"198.18.{number}", f"2001:db8:{number}:0")


class HostedDevice(Device):
    """A device whose commands and daemon run on a `Host`. It listens on every address, and may ask for a port."""

    def __init__(self, home: Path, name: str, host: Host) -> None:
        super().__init__(home, name)
        self.host = host

    @property
    def environment(self) -> dict[str, str]:
        return {name: value for name, value in super().environment.items() if name not in NO_PORT_MAPPING}

    def command(self, *arguments: Argument) -> list[Argument]:
        return ["nsenter", f"--net={self.host.namespace_path}", *super().command(*arguments)]

    def init(self, listen: str = EVERY_ADDRESS) -> Device:
        with self._on_host():
            return super().init(listen)

    def join(self, token: str, listen: str = EVERY_ADDRESS, *, cache_size: str | None = None) -> Device:
        with self._on_host():
            return super().join(token, listen, cache_size=cache_size)

    def start(self) -> Device:
        with self._on_host():
            return super().start()

    @contextmanager
    def _on_host(self) -> Iterator[None]:
        with self.host.entered(), patch.dict(os.environ):
            for name in NO_PORT_MAPPING:
                os.environ.pop(name, None)
            yield
