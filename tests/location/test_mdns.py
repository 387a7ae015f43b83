"""Multicast goes only over a veth pair, between two network namespaces that are made here and lead nowhere else."""

import os
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import pytest

from oceanfs.net.address import Address
from oceanfs.net.mdns import AnnouncementKey, on_lan
from testkit.devices import NO_MULTICAST, run, wait_for

ANN, BOB, AT = b"a" * 32, b"b" * 32, (Address("192.0.2.1", 7411),)
EAVESDROPPER = """
import socket, sys
ear = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(3))
ear.bind(("lan", 0))
with open(sys.argv[1], "wb", buffering=0) as heard:
    while packet := ear.recv(9000):
        if packet[0] == 0x45 and packet[9] == socket.IPPROTO_UDP:
            heard.write(packet)
"""


class Host:
    def __init__(self, holder):
        self.pid, self.enter = holder.pid, ("nsenter", f"--net=/proc/{holder.pid}/ns/net")

    def run(self, *command, **options):
        return run(*self.enter, *command, **options).stdout

    def move_to(self, address):
        self.run("sh", "-ec", f"ip addr flush dev lan; ip addr add {address}/24 dev lan; ip link set lan up")

    def ctl(self, device, *arguments):
        environment = {name: value for name, value in device.environment.items() if name not in NO_MULTICAST}
        return self.run(*device.command(*arguments), env=environment)

    def runs_mdns(self):
        return bool(self.run("ss", "-Huan", "sport = :5353"))


@contextmanager
def running(*command):
    with subprocess.Popen(command) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture
def lan(namespaces):
    with ExitStack() as stack:
        hosts = [Host(stack.enter_context(running("unshare", "--net", "sleep", "600"))) for _ in range(2)]
        for host in hosts:
            wait_for(lambda host=host: Path(f"/proc/{host.pid}/comm").read_text() == "sleep\n", "a namespace")
            assert os.readlink(f"/proc/{host.pid}/ns/net") != os.readlink("/proc/self/ns/net")
            host.run("ip", "link", "set", "lo", "up")
        hosts[0].run("ip", "link", "add", "lan", "type", "veth", "peer", "name", "lan", "netns", str(hosts[1].pid))
        for number, host in enumerate(hosts, 1):
            host.move_to(f"192.0.2.{number}")
        yield hosts


def test_devices_on_one_lan_find_each_other_with_no_address_known(lan, fleet, tmp_path):
    (here, there), ann, bob, capture = lan, fleet.device("annabel"), fleet.device("roberto"), tmp_path / "heard"
    with running(*here.enter, sys.executable, "-c", EAVESDROPPER, capture):
        wait_for(capture.exists, "the eavesdropper")
        here.ctl(ann, "init", "--name", ann.name)
        here.ctl(ann, "start")
        token = ann.client.invite(address="192.0.2.1:7411")
        assert ann.status().listening
        assert not here.runs_mdns(), "it has no other member"
        there.ctl(bob, "join", token, "--name", bob.name)
        wait_for(lambda: bob.connected() and here.runs_mdns() and there.runs_mdns(), "both to announce")

        for number, (host, device) in enumerate(((here, ann), (there, bob)), 11):
            device.go_offline()
            wait_for(lambda host=host: not host.runs_mdns(), "an offline device to fall silent")
            host.move_to(f"192.0.2.{number}")
        ann.go_online()
        bob.go_online()
        wait_for(bob.connected, "the two to find each other")

        wait_for(
            lambda: b"192.0.2.11:7411" in capture.read_bytes(), "ann's announcement, since bob's may have sufficed"
        )
        ann.configure("mdns", "off")
        bob.configure("listen", "127.0.0.1:0")
        wait_for(lambda: not here.runs_mdns() and not there.runs_mdns(), "both to stop")

    heard, report = capture.read_bytes(), ann.status()
    assert b"_oceanfs" in heard
    for digits in (report.volume, *(member.id for member in report.members)):
        assert digits[:16].encode() not in heard
        assert bytes.fromhex(digits[:16]) not in heard
    assert not any(name.encode() in heard for name in (ann.name, bob.name, socket.gethostname().rjust(6)))


def test_a_device_whose_address_changes_announces_the_new_one_and_logs_no_traceback(lan, fleet, tmp_path):
    (here, there), ann, bob, capture = lan, fleet.device("ann"), fleet.device("bob"), tmp_path / "heard"
    here.ctl(ann, "init", "--name", ann.name)
    here.ctl(ann, "start")
    there.ctl(bob, "join", ann.client.invite(address="192.0.2.1:7411"), "--name", bob.name)
    wait_for(here.runs_mdns, "it to announce")
    with running(*there.enter, sys.executable, "-c", EAVESDROPPER, capture):
        wait_for(capture.exists, "the eavesdropper")
        here.move_to("192.0.2.11")
        wait_for(lambda: b"192.0.2.11:7411" in capture.read_bytes(), "the new address")
    assert "Traceback" not in ann.log()


def test_only_a_member_can_tell_whose_notice_it_is_or_make_one():
    ours, theirs = AnnouncementKey(b"ours"), AnnouncementKey(b"theirs")
    announcement, again = ours.announcement(ANN, AT), ours.announcement(ANN, AT)
    assert (ours.is_ours(announcement.name), ours.author(announcement, [BOB, ANN])) == (True, ANN)
    assert (theirs.is_ours(announcement.name), theirs.author(announcement, [BOB, ANN])) == (False, None)
    assert not {announcement.name, announcement.seal} & {again.name, again.seal}
    assert ours.author(replace(announcement, addresses=(Address("192.0.2.66", 7411),)), [ANN]) is None
    assert not any(map(ours.is_ours, ("", "é" * 48, announcement.name[:-1])))


def test_loopback_and_names_are_not_announced():
    assert [on_lan(Address(host, 7411)) for host in ("127.0.0.1", "::1", "a.example", "192.0.2.1")] == [(), (), (), AT]
