"""What makes a run cheap without changing what any device decides."""

import functools
from collections.abc import Callable
from types import SimpleNamespace

from pytest import MonkeyPatch

from oceanfs.blocks import table
from oceanfs.consensus import offer_receiver
from oceanfs.keys import signed
from oceanfs.keys.identity import Identity
from oceanfs.ledger import ledger, motions
from testkit import signing

_real_identity = signing.identity


@functools.cache
def _plain_identity(name: str) -> Identity:
    identity = Identity(_real_identity(name).seed)
    identity.signing_key = SimpleNamespace(sign=lambda digest: identity.id + digest)
    return identity


def use_plain_signatures(patch: MonkeyPatch) -> None:
    """Replaces the Ed25519 primitive alone. A signature by another device, or for another record, still fails."""
    patch.setattr(signing, "identity", _plain_identity)
    patch.setattr(signed, "signature_is_valid", lambda signer, digest, signature: signature == signer + digest)


def leave_rows_unencoded(patch: MonkeyPatch) -> None:
    """The disks then hold the records themselves, which are frozen."""
    patch.setattr(table, "encode", lambda record: record)
    patch.setattr(table, "decode", lambda shape, record: record)


def share_answers(patch: MonkeyPatch) -> None:
    """Every device checks the same runs and weighs the same motions, so each that is accepted is worked out once."""

    def share(module: object, name: str, question_of: Callable[..., object]) -> None:
        real, answers = getattr(module, name), {}

        def answer(*arguments: object) -> object:
            if (question := question_of(*arguments)) not in answers:
                answers[question] = real(*arguments)
            return answers[question]

        patch.setattr(module, name, answer)

    share(motions, "effect_of", lambda motion, tip, roster: (motion.mover, motion.action, tip.version.id, roster.id))
    share(offer_receiver, "check_candidate", lambda candidate, tip, is_applied, _pruned: (candidate.id, tip.version.id))
    share(ledger, "check_commit", lambda commit, tip: (commit.id, commit.certificate, tip.version.id))
