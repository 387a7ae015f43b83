"""A revoked device reads nothing new, even given every block. The others read everything."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import pytest

from oceanfs.blocks.keyed_store import KeyedStore
from oceanfs.blocks.names import Ref, name_in
from oceanfs.blocks.sealing import seal, unseal
from oceanfs.blocks.store import Store
from oceanfs.btree.nodes import NodeStore
from oceanfs.encoding.shapes import Malformed
from oceanfs.errors import OceanError
from oceanfs.keys.identity import Identity
from oceanfs.keys.secret import VolumeSecret
from oceanfs.ledger.keyring import Keyring
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.token import parse_token
from oceanfs.net.address import Address
from oceanfs.net.messages import Dismissed, WantBlocks
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.key_file import load_identity
from oceanfs.volume.chunks import MIN_CHUNK_BYTES
from testkit.devices import Fleet, apart, settle, wait_for
from tests.trust.callers import answers_until_dropped, enrol, hello_to, identity_of, store_of


def secrets_open_to(keys: list[Identity], ledger: Ledger) -> Iterator[VolumeSecret]:
    """Tries every wrapped secret of every roster."""
    for roster in {ledger.chain.tip_at(number).roster for number in range(ledger.tip.number + 1)}:
        for holder in (*roster.members, *roster.recovery_keys):
            for key in keys:
                with suppress(Malformed):
                    yield VolumeSecret.unwrapped(holder.wrapped_secret, key, ledger.tip.volume, roster.earlier_secrets)


def all_readable(store: Store, secrets: list[VolumeSecret]) -> bytes:
    """Every block below every root that one of the secrets opens."""
    ledger, refs, plain = Ledger(store), list[Ref](), dict[Ref, bytes]()
    for number in range(ledger.tip.number + 1):
        for secret in secrets:
            with suppress(Malformed):
                refs.append(ledger.chain.version(number).body.root.open(secret))
    node_store = NodeStore(KeyedStore(store, secrets[0]))
    while refs:
        if (ref := refs.pop()) and ref not in plain:
            plain[ref] = unseal(ref, store.read_block(name_in(ref)))
            with suppress(Malformed):
                refs += node_store.load(ref).refs
    return b"".join(plain.values())


def test_a_revoked_founder_reads_nothing_new_and_the_others_read_everything(fleet: Fleet) -> None:
    eve = fleet.founder("eve").mount()
    ann, bob = fleet.invited(eve, "ann", "admin").mount(), fleet.invited(eve, "bob").mount()
    away = fleet.invited(eve, "away", voter=False).mount()
    unused_token = eve.client.invite()
    names = "before", "straddling", "after", "offline", "latest"
    contents = {name: os.urandom(MIN_CHUNK_BYTES) for name in names}  # so that each is one block, whatever the seed
    (ann.root / "before").write_bytes(contents["before"])
    settle(eve, ann, bob, away)
    before = ann.status().version

    with apart(away):
        (away.root / "offline").write_bytes(contents["offline"])
        wait_for(lambda: away.status().own_pending, "it to be sealed")
        with (bob.root / "straddling").open("wb") as straddling:
            bob.sync()
            ann.ctl("revoke", "eve")
            bob.sync()
            straddling.write(contents["straddling"])
        (ann.root / "after").write_bytes(contents["after"])
        (ann.root / "a name that came later").write_bytes(b"and an inline content")
        settle(ann, bob)
        wait_for(lambda: not eve.status().member, "eve to hear of it")
        assert "out of reach" not in eve.ctl("status").stdout
        enrol(fleet.device("brief"), ann.client.invite(voter=False))
        ann.client.revoke("brief")
        assert ann.status().key_epoch == 2
    away.sync()
    (away.root / "latest").write_bytes(contents["latest"])
    away.restart()
    new = fleet.invited(ann, "new").mount()
    settle(ann, bob, away, new)
    for device in (bob, away, new):
        assert {name: (device.root / name).read_bytes() for name in contents} == contents
        assert (device.root / ".snapshots" / str(before) / "before").read_bytes() == contents["before"]
    assert new.client.fsck().clean
    assert (eve.root / "before").read_bytes() == contents["before"]

    eve.stop()
    keys = [identity_of(eve), load_identity(StateDirectory(eve.state).recovery_file)]
    answers = answers_until_dropped(ann, keys[0], hello_to(ann), WantBlocks(0, (bytes(32),), True))
    assert [type(answer) for answer in answers] == [Dismissed]
    redirected = replace(parse_token(unused_token), addresses=(Address.parse(ann.status().listening),))
    with pytest.raises(OceanError, match="admin"):
        enrol(fleet.device("friend"), str(redirected))

    ann.stop()
    with store_of(eve) as kept, store_of(ann) as stolen:
        secrets = [Keyring(keys[0], kept, Ledger(kept)).secret, *secrets_open_to(keys, Ledger(stolen))]
        readable = all_readable(stolen, secrets)
        guesses = {
            name: [name_in(seal(each.block_secret, content).ref) for each in secrets]
            for name, content in contents.items()
        }
        confirmed = {name for name in contents if any(map(stolen.has, guesses[name]))}
        everything = all_readable(stolen, list(secrets_open_to([identity_of(ann)], Ledger(stolen))))
    assert {name for name, content in contents.items() if content in readable} == {"before"}
    assert confirmed == {"before", "offline"}  # which was sealed by a device that had not heard
    for text in (b"a name that came later", b"and an inline content"):
        assert (text in everything, text in readable) == (True, False)
