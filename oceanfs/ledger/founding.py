"""Makes a volume: version 0, with an empty root directory and one member who holds all the weight."""

from dataclasses import replace

from oceanfs.blocks.keyed_store import KeyedStore
from oceanfs.blocks.names import SealedRoot
from oceanfs.blocks.store import Store
from oceanfs.btree.nodes import NodeStore
from oceanfs.btree.tree import Tree
from oceanfs.history.chain import Chain
from oceanfs.history.roster import Member, RecoveryKey, Role, Roster, aguid_for
from oceanfs.history.units import ALL_UNITS
from oceanfs.history.vector import Vector
from oceanfs.history.version import RosterChange, VersionRecord
from oceanfs.keys.identity import Identity
from oceanfs.keys.secret import VolumeSecret
from oceanfs.keys.signed import sign
from oceanfs.merge.rules import MERGE_RULES
from oceanfs.volume.inode import ROOT, own_directory
from oceanfs.volume.records import Records


def empty_tree(node_store: NodeStore, now_ns: int) -> Tree:
    records = Records(Tree(node_store))
    records.put_inode(ROOT, own_directory(now_ns))
    return records.draft.tree()


def found_volume(
    store: Store,
    identity: Identity,
    name: str,
    now_ns: int,
    recovery: Identity | None = None,
    *,
    byzantine: bool = False,
    expected_voters: int = 0,
    sharing_salt: bytes = b"",
    like: Roster | None = None,
) -> None:
    """A shared directory's volume begins with the retention, relay and recovery keys of the roster `like`."""
    volume, secret = aguid_for(name, identity.id, sharing_salt), VolumeSecret.generate()
    wrapped = secret.wrapped_for(identity.exchange_key, volume)
    founder = Member(identity.id, name, Role.ADMIN, ALL_UNITS, identity.exchange_key, wrapped, None)
    roster = Roster((founder,), byzantine=byzantine, expected_voters=expected_voters, sharing_salt=sharing_salt)
    if like is not None:
        keys = (replace(key, wrapped_secret=secret.wrapped_for(key.exchange_key, volume)) for key in like.recovery_keys)
        roster = replace(roster, retention=like.retention, relay=like.relay, recovery_keys=tuple(keys))
    if recovery is not None:
        wrapped = secret.wrapped_for(recovery.exchange_key, volume)
        roster = replace(roster, recovery_keys=(RecoveryKey(recovery.id, recovery.exchange_key, wrapped, founder.id),))
    genesis = VersionRecord(
        volume=volume,
        generation=0,
        number=0,
        previous=None,
        proposer=identity.id,
        time_ns=now_ns,
        root=SealedRoot.of(empty_tree(NodeStore(KeyedStore(store, secret)), now_ns).root, secret),
        vector=Vector(),
        applied=(),
        roster_id=roster.id,
        change=RosterChange(roster, None),
        clock_ns=now_ns,
        merge_rules=MERGE_RULES,
    )
    Chain(store, sign(identity, genesis))
