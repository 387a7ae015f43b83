"""What makes a run cheap without changing what any device decides."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import patch

from oceanfs.blocks import table
from oceanfs.history.motion import Motion
from oceanfs.history.roster import Roster
from oceanfs.history.version import Tip
from oceanfs.keys import signed
from oceanfs.keys.identity import Identity
from oceanfs.ledger import motions
from oceanfs.voting.amendments import effect_of
from testkit import signing

_real_identity = signing.identity


@functools.cache
def _plain_identity(name: str) -> Identity:
    identity = Identity(_real_identity(name).seed)
    identity.signing_key = SimpleNamespace(sign=lambda digest: identity.id + digest)
    return identity


@contextmanager
def plain_signatures() -> Iterator[None]:
    """In place of the Ed25519 primitive alone. A signature by another device, or for another record, still fails."""
    with (
        patch.object(signing, "identity", _plain_identity),
        patch.object(signed, "signature_is_valid", lambda signer, digest, signature: signature == signer + digest),
    ):
        yield


@contextmanager
def shared_answers() -> Iterator[None]:
    """Every device decodes the same versions and weighs the same motions, so each is worked out once."""
    effects: dict[object, Roster] = {}

    def known_effect(motion: Motion, tip: Tip, roster: Roster) -> Roster:
        if (question := (motion.mover, motion.action, tip.version.id, roster.id)) not in effects:
            effects[question] = effect_of(motion, tip, roster)
        return effects[question]

    with patch.object(table, "decode", functools.cache(table.decode)), patch.object(motions, "effect_of", known_effect):
        yield
