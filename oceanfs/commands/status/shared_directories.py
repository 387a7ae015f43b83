"""Folds what is known of a folder's shared directories into its own status, since the user sees them as part of it."""

from collections.abc import Iterator
from dataclasses import replace

from oceanfs.api.status import Caution, SharedStatus, Status, Verdict
from oceanfs.api.wording import counted, listed
from oceanfs.commands.nested_places import NestedPlace

_SAID_OF_THE_PARENT = {
    "only_key",
    "only_admin",
    "only_full_copy",
    "no_recovery_key",
    "indispensable_voter",
    "proxy",
}
"""A nested folder has its parent's devices, voters and keys, so these warnings would only repeat the parent's."""
_GRAVITY = {"good": 0, "caution": 1, "bad": 2}


def with_shared(status: Status, found: list[tuple[NestedPlace, Status | None]]) -> Status:
    """Each place comes with its own status, or with None if its folder does not run here."""
    if not found:
        return status
    verdict, cautions, shared = status.verdict, list(status.cautions), []
    for place, inner in found:
        own = _verdict_on_absent(place) if inner is None else _verdict_on(place, inner)
        if own is not None and _GRAVITY[own.level] > _GRAVITY[verdict.level]:
            verdict = own
        cautions += _of_absent(place, status) if inner is None else _of_running(place, inner, status)
        is_safe = status.safe if own is None else own.level == "good"
        shared.append(
            SharedStatus(
                place.name,
                str(place.state.path),
                inner is not None,
                is_safe,
                place.guests,
                inner.conflicts if inner else 0,
            )
        )
    if verdict.level == "good":
        which = "the shared directory" if len(found) == 1 else f"the {len(found)} shared directories"
        verdict = replace(verdict, detail=f"{verdict.detail} The same goes for {which}.")
    running = [inner for _, inner in found if inner is not None]
    unfinished = (f"{place.name}/{path}" for place, inner in found if inner for path in inner.unfinished)
    return replace(
        status,
        pending=status.pending + sum(each.pending for each in running),
        own_pending=status.own_pending + sum(each.own_pending for each in running),
        unfinished=(*status.unfinished, *unfinished),
        disk_full=status.disk_full or any(each.disk_full for each in running),
        damaged_blocks=status.damaged_blocks + sum(each.damaged_blocks for each in running),
        cautions=tuple(cautions),
        warnings=tuple(map(str, cautions)),
        safe=verdict.level == "good",
        verdict=verdict,
        shared=tuple(shared),
    )


def with_deleted(status: Status, places: list[NestedPlace]) -> Status:
    """Deleting a shared directory does not end the share, and nothing else would show that."""
    cautions = status.cautions + tuple(
        Caution(
            "shared_deleted",
            f"A directory that has been deleted is still shared with {listed(each.guests)}, and still takes room here.",
            each.aimed("Restore it by its path, or end that with `oceanfs-ctl unshare /`."),
            each.name,
        )
        for each in places
        if each.is_deleted and not each.record.ended and each.guests
    )
    return replace(status, cautions=cautions, warnings=tuple(map(str, cautions))) if places else status


def _verdict_on(place: NestedPlace, inner: Status) -> Verdict:
    own = inner.verdict
    title, detail = f"In {place.title}, {own.title[0].lower()}{own.title[1:]}", own.detail
    if place.guests and own.kind in ("one_copy", "one_disk", "unknown_disks", "only_key"):
        detail += " What a guest has does not count."
    return replace(
        own,
        shared=place.name,
        title=title,
        detail=detail,
        advice=own.advice and (place.aimed(own.advice) if own.level == "bad" else own.advice),
    )


def _verdict_on_absent(place: NestedPlace) -> Verdict | None:
    """Returns None while this device shows the parent's own copy, on which the parent's verdict is."""
    if place.failure is not None:
        title = f"This device cannot open {place.title}"
        return Verdict("shared_not_running", "bad", title, place.absence, _advice_on_absent(place), place.name)
    if place.has_hidden_copy:
        return None
    title = f"This device lacks {place.title}"
    return Verdict("shared_not_joined", "caution", title, place.absence, _advice_on_absent(place), place.name)


def _of_absent(place: NestedPlace, parent: Status) -> Iterator[Caution]:
    if place.failure is not None:
        yield Caution("shared_not_running", place.absence, _advice_on_absent(place), place.name)
    elif all(each.kind != "shared_not_joined" for each in parent.cautions):
        yield Caution("shared_not_joined", place.absence, _advice_on_absent(place), place.name)


def _advice_on_absent(place: NestedPlace) -> str:
    if place.failure is not None:
        return "The daemon keeps trying, and daemon.log in the state directory has any errors."
    return "It joins by itself once a device that has it is in reach."


def _of_running(place: NestedPlace, inner: Status, parent: Status) -> Iterator[Caution]:
    for each in inner.cautions:
        if each.kind not in _SAID_OF_THE_PARENT and each not in parent.cautions:
            yield Caution(
                each.kind, f"In {place.title}: {place.aimed(each.message)}", place.aimed(each.advice), place.name
            )
    if inner.conflicts:
        message = f"In {place.title}: {counted(inner.conflicts, 'conflict')} to look at."
        yield Caution("shared_conflicts", message, place.aimed("See `oceanfs-ctl conflicts`."), place.name)
