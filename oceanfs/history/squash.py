"""Joins a writer's consecutive updates into one, which leaves out the states between them."""

from collections.abc import Sequence
from dataclasses import replace

from oceanfs.history.update import Update
from oceanfs.history.vector import Vector
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import Digest, Signed, sign


def continues(later: Update, earlier: Update) -> bool:
    """Whether `later` began from the state that `earlier` left, with nothing else seen in between."""
    return later.before.name == earlier.after.name and later.seen == earlier.seen.including(
        earlier.writer, earlier.counter
    )


def squashed(
    identity: Identity, updates: Sequence[Signed[Update]], count: int, incarnation: int
) -> dict[Digest, Signed[Update]]:
    """Joins each of the first `count` updates to the next, if that continues it. Returns what replaces each update.

    The counters after a join go down, so this is only for updates that no other device has seen, and
    `incarnation` must be a new one.
    """
    runs = [[updates[0]]]
    for place, update in enumerate(updates[1:]):
        if place < count and continues(update.body, updates[place].body):
            runs[-1].append(update)
        else:
            runs.append([update])
    successors: dict[Digest, Signed[Update]] = {}
    previous, counter = updates[0].body.previous, updates[0].body.counter - 1
    for run in runs:
        first, last = run[0].body, run[-1].body
        seen = first.seen if not successors else Vector({**first.seen.counters, identity.id: counter})
        is_steady = all(each.body.is_steady for each in run)
        made = replace(last, previous=previous, seen=seen, before=first.before, is_steady=is_steady)
        joined = sign(identity, replace(made, incarnation=incarnation))
        successors |= {each.id: joined for each in run}
        previous, counter = joined.id, counter + 1
    return successors
