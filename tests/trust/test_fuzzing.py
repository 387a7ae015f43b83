"""Whatever a decoder is given, it returns or raises OceanError.

OCEANFS_FUZZ_CASES sets how many inputs each decoder gets, and OCEANFS_FUZZ_SEED where they start.
"""

import base64
import dataclasses
import os
import typing
from collections.abc import Callable
from contextlib import closing
from functools import reduce
from pathlib import Path

import pytest
import zstandard
from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from oceanfs.api.history import LogPage
from oceanfs.api.protocol import CONTROL_FORMAT, from_line
from oceanfs.api.status import Status
from oceanfs.blocks.catalog import Batch
from oceanfs.blocks.names import Ref
from oceanfs.blocks.sealing import children_of, unseal
from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.btree.nodes import NODE_FORMAT, Value
from oceanfs.btree.tree import Tree
from oceanfs.commands.handlers import load_handlers
from oceanfs.device import Device
from oceanfs.encoding.records import decode, unpack
from oceanfs.encoding.shapes import build
from oceanfs.errors import OceanError
from oceanfs.history.roster import Role
from oceanfs.ledger.peer_progress import PeerPosition
from oceanfs.ledger.token import PREFIX, Token, parse_token
from oceanfs.net.messages import _BY_TAG, decode_message, encode_message
from oceanfs.statedir import enrolment
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.key_file import DeviceKey, load_identity
from oceanfs.statedir.recovery_file import recovery_key_in, write_recovery_key
from oceanfs.transfer.bundle_file import BundleLabel, BundleReader, BundleWriter
from oceanfs.volume.conflict import ConflictRecord
from oceanfs.volume.inode import Inode, own_directory
from oceanfs.workspace.guards import Guard
from testkit.memory_store import MemoryStore, node_store_on
from testkit.signing import identity
from tests.trust.mutants import Mutants

CASES, FIRST_SEED = int(os.environ.get("OCEANFS_FUZZ_CASES", "1500")), int(os.environ.get("OCEANFS_FUZZ_SEED", "0"))
ANN, VOLUME = identity("ann"), bytes(32)

pytestmark = pytest.mark.timeout(240 + CASES // 100)


def fuzz(attempt: Callable[[Mutants], object]) -> None:
    """Checks too that the inputs are near enough to good ones for some to pass."""
    refused = 0
    for seed in range(FIRST_SEED, FIRST_SEED + CASES):
        try:
            attempt(Mutants(seed))
        except OceanError:
            refused += 1
        except Exception as error:
            raise AssertionError(f"OCEANFS_FUZZ_SEED={seed} raised {type(error).__name__}") from error
    assert CASES < 100 or 0.02 < refused / CASES < 0.98


def rewrite(path: Path, data: bytes) -> None:
    """As a new file: ext4 flushes one that was truncated."""
    path.unlink()
    path.write_bytes(data)


def message_from(chance: Mutants) -> bytes:
    tag = chance.choice(list(_BY_TAG))
    return chance.record([tag, chance.plain(_BY_TAG[tag])])


def test_messages() -> None:
    def attempt(chance: Mutants) -> None:
        encoded = encode_message(decode_message(message_from(chance)))
        assert encode_message(decode_message(encoded)) == encoded

    fuzz(attempt)


async def test_stored_records(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    shapes, open_table = [Batch, Guard, ConflictRecord], Table.__init__
    enrolment.init(state := StateDirectory(tmp_path), "ann", None)
    monkeypatch.setattr(Table, "__init__", lambda *given: shapes.append(given[-1]) or open_table(*given))
    with closing(Store(state.store)) as store:
        Device(load_identity(state.key_file), store)
    assert len(shapes) > 20
    fuzz(lambda chance: decode(shape := chance.choice(shapes), chance.record(chance.plain(shape))))


@pytest.mark.parametrize(
    ("shape", "plain"),
    [(Role, reduce(lambda inner, _: (inner,), range(1020), ())), (float, 10**400)],
    ids=["nested-choice", "huge-number"],
)
def test_what_longer_runs_have_found(shape: type, plain: object) -> None:
    with pytest.raises(OceanError):
        build(shape, plain)


def test_blocks() -> None:
    """The sender has the key, so that the damage reaches the decompressor."""

    def attempt(chance: Mutants) -> None:
        def now_and_then(data: bytes) -> bytes:
            return chance.damaged(data) if chance.random() < 0.3 else data

        header, key = now_and_then(b"\1\1\0\1" + bytes(32)), chance.randbytes(32)
        payload = now_and_then(zstandard.compress(chance.randbytes(9) * chance.choice((0, 1, 999, 200_000))))
        stored = now_and_then(header + AESGCM(key).encrypt(bytes(12), payload, header))
        assert all(len(child) == 32 for child in children_of(stored))
        assert len(unseal(Ref(bytes(32) + key), stored)) <= 1 << 20

    fuzz(attempt)


def test_tree_nodes() -> None:
    def attempt(chance: Mutants) -> None:
        node_store = node_store_on(MemoryStore())
        leaf = Tree(node_store).edited([(b"a", Value(b"1")), (b"b", Value(b"2"))]).root
        level = chance.randrange(2)
        plain = [NODE_FORMAT, level, [b"a", b"m"], [b"", b""], [leaf[32:], leaf[32:] * level]]
        tree = Tree(node_store, node_store.keyed_store.write(chance.packed(plain), [leaf[:32]] * (1 + level)))
        for key, value in tree.scan(b"", b"\xff"):
            assert (type(key), type(value.data), len(value.ref) in (0, 64)) == (bytes, bytes, True)
        tree.get(b"b")
        tree.edited([(b"c", Value(b"3"))])

    fuzz(attempt)


def test_inodes() -> None:
    plain = list(unpack("inode", b"\1" + own_directory(0).to_value().data))
    fuzz(lambda chance: Inode.from_value(Value(chance.packed(plain))))


def test_tokens() -> None:
    def attempt(chance: Mutants) -> None:
        payload = chance.record(chance.plain(Token))
        text = PREFIX.encode() + base64.b32encode(payload + blake3(payload).digest(5))
        parse_token(os.fsdecode(chance.damaged(text) if chance.random() < 0.2 else text))

    fuzz(attempt)


def test_bundles(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    """Sealed by their sender after the damage, and some damaged again."""
    path = tmp_path / "bundle"
    monkeypatch.setattr(os, "fsync", lambda _: None)

    def attempt(chance: Mutants) -> None:
        path.unlink(missing_ok=True)
        with closing(BundleWriter(path, BundleLabel(VOLUME, ANN.id, PeerPosition(1, 2, 3), 0))) as writer:
            writer._frame(message_from(chance))
            writer.finish(ANN)
        if chance.random() < 0.5:
            rewrite(path, chance.damaged(path.read_bytes()))
        with closing(BundleReader(path, VOLUME)) as reader:
            list(reader.messages())

    fuzz(attempt)


def test_key_files(tmp_path: Path) -> None:
    write_recovery_key(path := tmp_path / "key", VOLUME, ANN)
    exported = path.read_bytes()

    def device_key(chance: Mutants) -> None:
        rewrite(path, chance.record(chance.plain(DeviceKey)))
        load_identity(path)

    def recovery_key(chance: Mutants) -> None:
        assert recovery_key_in(chance.damaged(exported), VOLUME).id == ANN.id

    fuzz(device_key)
    fuzz(recovery_key)


def test_control_requests() -> None:
    """Up to the call itself, which is not made."""
    kinds = list(load_handlers().values())
    assert len(kinds) > 30

    def attempt(chance: Mutants) -> None:
        hints = typing.get_type_hints(kind := chance.choice(kinds))
        given = {each.name: chance.plain(hints[each.name], as_json=True) for each in dataclasses.fields(kind)}
        message = from_line(chance.line({"format": CONTROL_FORMAT, "call": kind.WIRE_NAME, "arguments": given}))
        for name, value in vars(kind.from_arguments(message.get("arguments", {}))).items():
            assert hints[name] is not float or isinstance(value + 0.0, float)

    fuzz(attempt)


def test_control_replies() -> None:
    def attempt(chance: Mutants) -> None:
        shape = chance.choice((Status, LogPage))
        reply = from_line(chance.line({"format": CONTROL_FORMAT, "result": chance.plain(shape, as_json=True)}))
        build(shape, reply.get("result"))

    fuzz(attempt)
