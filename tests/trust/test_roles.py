"""A member's role binds it at every receiver, whatever its own software would allow."""

import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace

import pytest
import trio

from oceanfs.blocks.names import SealedRoot, name_in
from oceanfs.blocks.sealing import seal
from oceanfs.history.motion import KeyExport, Motion, Revocation, RoleChange
from oceanfs.history.roster import Role
from oceanfs.history.update import Update
from oceanfs.history.version import RosterChange, Tip
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import Signed, sign
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.messages import Blocks, Confirm, Confirmed, Join, NewMotion, NewUpdate, WantBlocks
from oceanfs.voting.version_run import Candidate
from testkit.devices import Device, Fleet, settle, wait_for
from testkit.signing import admission, candidate
from tests.trust.callers import answers_until_dropped, calling, enrol, hello_to, identity_of, is_confirmation, store_of

ROLES = "admin", "writer", "reader", "storage"


@dataclass(frozen=True)
class Scene:
    """Ann is the only voter. A stopped member of each role lends the test its key."""

    ann: Device
    members: dict[str, Device]

    def key(self, role: str) -> Identity:
        return identity_of(self.members[role])

    def tip(self) -> Tip:
        settle(self.ann, (witness := self.members["storage"].start()))
        witness.stop()
        with store_of(witness) as store:
            return Ledger(store).tip

    def is_heard_out(self, role: str, *sent: object) -> bool:
        """False if the connection is dropped. Waits until Ann has committed whatever she took."""
        answers = answers_until_dropped(
            self.ann, self.key(role), hello_to(self.ann), *sent, Confirm(1), or_until=is_confirmation
        )
        wait_for(lambda: not self.ann.status().pending, "what was taken to commit")
        return isinstance(answers[-1], Confirmed)


@pytest.fixture(scope="module")
def _scene(tmp_path_factory: pytest.TempPathFactory, fuse: None) -> Iterator[tuple[Fleet, Scene]]:
    with closing(Fleet(tmp_path_factory.mktemp("roles"))) as fleet:
        ann = fleet.founder()
        members = {role: fleet.device(role) for role in ROLES}
        for role, member in members.items():
            enrol(member, ann.client.invite(role, voter=False))
        yield fleet, Scene(ann, members)


@pytest.fixture
def scene(_scene: tuple[Fleet, Scene]) -> Iterator[Scene]:
    with _scene[0].watched():
        yield _scene[1]


def update_by(writer: Identity, tip: Tip) -> Signed[Update]:
    """It changes nothing, so it takes no key to make."""
    last = tip.version.body
    return sign(writer, Update(tip.volume, writer.id, None, last.vector, last.root, last.root, time.time_ns()))


def test_only_a_writer_is_believed_about_an_update_or_a_version(scene: Scene) -> None:
    tip, writer = scene.tip(), scene.key("writer")
    genuine = update_by(writer, tip)
    for role in ("reader", "storage"):
        own = update_by(scene.key(role), tip)
        forged = sign(scene.key(role), genuine.body)
        in_candidates = candidate(writer, tip, [[own]]), candidate(scene.key(role), tip, [[genuine]])
        for offer in (NewUpdate(own), NewUpdate(forged), *in_candidates):
            assert not scene.is_heard_out(role, offer)
            assert not scene.is_heard_out("admin", offer)
    assert scene.ann.status().version == tip.number
    assert scene.is_heard_out("storage", NewUpdate(genuine))
    assert scene.ann.client.update_status(genuine.id.hex()).status == "committed"


def test_only_an_admin_is_believed_about_membership(scene: Scene) -> None:
    tip, ann, spare = scene.tip(), identity_of(scene.ann), Identity.generate()

    def moved(mover: Identity, action: object) -> Signed[Motion]:
        return sign(mover, Motion(tip.volume, tip.generation, mover.id, 0, action))

    for role in ("writer", "reader", "storage"):
        key = scene.key(role)
        promotion = moved(key, RoleChange(key.id, Role.ADMIN, None))
        others = moved(key, Revocation(ann.id, True)), moved(key, KeyExport(spare.id, spare.exchange_key))
        forged = sign(key, replace(promotion.body, mover=ann.id))
        assert scene.is_heard_out(
            role, *map(NewMotion, (promotion, *others, forged)), Join(admission(key, tip, "friend"))
        )
    writer = scene.key("writer")
    promoted = tip.roster.with_member(replace(tip.roster[writer.id], role=Role.ADMIN))
    for motions in ((), (moved(writer, RoleChange(writer.id, Role.ADMIN, None)),)):
        version = tip.successor(writer.id, 0, tip.version.body.root, (), RosterChange(promoted, None, (), motions))
        assert not scene.is_heard_out("writer", Candidate((sign(writer, version),), ()))
    # Motions are carried oldest first, so any of those that had been taken would come before this.
    allowed = replace(moved(scene.key("admin"), KeyExport(spare.id, spare.exchange_key)).body, time_ns=1)
    assert scene.is_heard_out("storage", NewMotion(sign(scene.key("admin"), allowed)))
    wait_for(lambda: scene.ann.status().version > tip.number, "the admin's motion to be carried")
    events = [(entry.joined, *entry.events) for entry in scene.ann.client.log() if entry.version > tip.number]
    assert events == [(None, "admin exported a recovery key")]


def test_an_update_whose_blocks_come_only_after_its_writer_was_demoted_is_dropped(scene: Scene) -> None:
    tip, ann, writer = scene.tip(), scene.ann, scene.key("admin")
    block = seal(bytes(32), b"held back")
    late = sign(writer, replace(update_by(writer, tip).body, after=SealedRoot(name_in(block.ref), bytes(48))))

    async def hold_back() -> bool:
        async with calling(ann, writer) as channel:
            await channel.send(hello_to(ann), NewUpdate(late), Confirm(1))
            while not isinstance(message := await channel.receive(), Confirmed):
                if isinstance(message, WantBlocks):
                    ann.client.set_member("admin", role="reader")
                    await channel.send(Blocks(message.request, (block.stored,), True))
            return True

    assert trio.run(hold_back)
    assert ann.client.pending_updates() == ()
    assert not any(late.id.hex() in entry.updates for entry in ann.client.log())
