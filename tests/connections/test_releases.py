"""Devices that speak different protocols do not sync, and each can tell which of them must be upgraded."""

import pytest

from oceanfs.encoding.records import unpack
from oceanfs.encoding.shapes import NewerFormat
from oceanfs.ledger.ledger import Ledger
from oceanfs.merge.rules import MERGE_RULES
from oceanfs.net.messages import PROTOCOL, Challenge, Hello, encode_message
from oceanfs.transfer.bundle_file import MAGIC
from testkit.devices import Device, Fleet, settle, wait_for
from tests.trust.callers import answers_until_dropped, hello_to, identity_of, store_of


def advice_of(device: Device, kind: str) -> list[str]:
    return [each.advice for each in device.status().cautions if each.kind == kind]


def test_status_names_the_device_to_upgrade_until_the_two_can_talk(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    bob.stop()
    for protocol, kind, advice in (
        (1, "upgrade_others", "Upgrade OceanFS on bob."),
        (PROTOCOL + 1, "upgrade_needed", "Upgrade OceanFS on this device."),
    ):
        hello = bytes([protocol]) + encode_message(hello_to(ann))[1:]
        answers = answers_until_dropped(ann, identity_of(bob), len(hello).to_bytes(4) + hello)
        assert [type(answer) for answer in answers] == [Hello]
        assert wait_for(lambda kind=kind: advice_of(ann, kind), "a warning") == [advice]
    settle(ann, bob.mount())
    bob.stop()
    wait_for(lambda: not ann.connected(), "bob to be missed")
    assert advice_of(ann, "upgrade_others") == advice_of(ann, "upgrade_needed") == []


def test_a_reader_of_format_1_asks_for_an_upgrade_of_all_but_the_handshake(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    (ann.root / "file").write_text("text")
    ann.sync()
    ann.client.create_bundle(ann.home / "bundle")
    hello, label = encode_message(hello_to(ann)), (ann.home / "bundle").read_bytes()[len(MAGIC) + 4 :]
    ann.stop()
    with store_of(ann) as store:
        chain = Ledger(store).chain
        versions = [chain.version(number) for number in range(chain.tip.number + 1)]
    assert {version.body.merge_rules for version in versions} == {MERGE_RULES}
    assert unpack("message", encode_message(Challenge(bytes(32))), known=1) == (1, (bytes(32),))
    for data in (hello, label, *(version.raw for version in versions)):
        with pytest.raises(NewerFormat, match="upgrade OceanFS"):
            unpack("record", data, known=1)
