"""Chooses the version that answers a read."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice

from oceanfs.blocks.names import MissingBlock
from oceanfs.errors import Expired, NoSuchVersion
from oceanfs.history.chain import Chain, MissingVersion
from oceanfs.history.retained import RetainedVersions
from oceanfs.history.version import VersionRecord
from oceanfs.keys.signed import Signed
from oceanfs.volume.where import Where

MAX_OLDER = 64
"""How many versions to look back through for one that is on this device."""


class TipMayBeStale(Exception):
    """The voters must first confirm that no newer version had committed at `since_ns`. None means now."""

    def __init__(self, since_ns: int | None) -> None:
        self.since_ns = since_ns


def time_of(chain: Chain, version: Signed[VersionRecord], now_ns: int) -> int:
    return version.body.time_ns if version.body.time_ns <= now_ns else chain.time_of(version.body.number, now_ns)


def choose(
    chain: Chain,
    retained: RetainedVersions,
    where: Where,
    is_local: Callable[[Signed[VersionRecord]], bool],
    now_ns: int,
    as_of_ns: int,
    *,
    caught_up: bool = False,
) -> Signed[VersionRecord]:
    """Returns the newest qualifying version that is on this device, or else the newest that qualifies.

    `as_of_ns` is when the tip was last shown to be the newest, and `caught_up` that the voters said so after `now_ns`.
    """
    tip, staleness_s, at_ns = chain.tip.version, where.max_staleness_s, where.current_at_ns
    since_ns = None if staleness_s is None else now_ns - int(min(staleness_s * 1e9, now_ns))
    if since_ns is not None and not caught_up and (not staleness_s or as_of_ns < since_ns):
        raise TipMayBeStale(since_ns if staleness_s else None)
    newest = _newest_within_bounds(chain, where, now_ns)
    if at_ns is not None and newest is tip and at_ns <= now_ns and not caught_up and as_of_ns < at_ns:
        raise TipMayBeStale(at_ns)
    is_pruned = newest is not None and newest is not tip and chain.pruned.covering(newest.body.number) is not None
    if newest is None or not (is_pruned or _qualifies(chain, where, newest, now_ns, since_ns)):
        if not caught_up and _may_be_later(chain, where, newest):
            raise TipMayBeStale(None)
        _require_records(chain, retained, where)
        if where.vguid is not None and chain.pruned and not chain.numbers_named(where.vguid):
            raise Expired("That VGUID was dropped, or is not of this history; read a later version.")
        raise NoSuchVersion(f"No version fits that, and the newest is {tip.body.number}; see `oceanfs-ctl log`.")
    number, until_ns = newest.body.number, where.kept_until_ns or 0
    if not retained.lasts(number, until_ns):
        kept = None if where.vguid is not None else retained.at_or_before(number, retained.due_at(until_ns))
        if kept is None or not _qualifies(chain, where, newest := chain.version(kept), now_ns, since_ns):
            fate = "is not kept that long" if retained.is_kept(number) else "was dropped"
            asked = max(number, where.min_number or 0)  # Of a pruned one, only an earlier record was found.
            raise Expired(f"Version {asked} {fate}; see `oceanfs-ctl retention`, and read a later one.")
    if where.vguid is not None or where.min_number == newest.body.number or is_local(newest):
        return newest
    for older in islice(_lasting_before(chain, retained, newest.body.number, until_ns), MAX_OLDER):
        with suppress(MissingBlock):  # no record is worth fetching to save a fetch
            if older is not None and not _qualifies(chain, where, older, now_ns, since_ns):
                break
            if older is not None and is_local(older):
                return older
    return newest


def _lasting_before(
    chain: Chain, retained: RetainedVersions, number: int, until_ns: int
) -> Iterator[Signed[VersionRecord] | None]:
    """Yields the earlier versions that are kept long enough, newest first, with None for one in a gap."""
    while (earlier := retained.at_or_before(number - 1, retained.due_at(until_ns))) is not None:
        yield chain.find(number := earlier)


def _newest_within_bounds(chain: Chain, where: Where, now_ns: int) -> Signed[VersionRecord] | None:
    """Applies only the upper bounds. Nothing is searched while the tip meets them."""
    newest = chain.tip.version
    if where.max_number is not None and where.max_number < newest.body.number:
        newest = chain.version(chain.record_number(where.max_number))
    if where.vguid is not None and where.vguid != newest.id.hex():
        numbers = chain.numbers_named(where.vguid)
        if not numbers or numbers[0] > newest.body.number:
            return None
        newest = chain.version(numbers[0])
    for time_ns in (where.max_time_ns, where.current_at_ns):
        if time_ns is not None and time_of(chain, newest, now_ns) > time_ns:
            if where.vguid is not None or (earlier := chain.last_at(time_ns, now_ns)) is None:
                return None
            newest = earlier
    return newest


def _qualifies(chain: Chain, where: Where, version: Signed[VersionRecord], now_ns: int, since_ns: int | None) -> bool:
    """Applies the lower bounds. A version counts as the newest until the time of the next."""
    number, at_ns = version.body.number, where.current_at_ns
    if number < (where.min_number or 0) or (at_ns is not None and at_ns > now_ns):
        return False
    if where.min_time_ns is not None and time_of(chain, version, now_ns) < where.min_time_ns:
        return False
    if number == chain.tip.number or (since_ns is None and at_ns is None):
        return True
    ended_ns = chain.time_of(number + 1, now_ns)
    # A time still to come is a wrong clock's, and proves nothing about how lately the version ended.
    return (at_ns is None or at_ns < ended_ns) and (since_ns is None or since_ns < ended_ns <= now_ns)


def _require_records(chain: Chain, retained: RetainedVersions, where: Where) -> None:
    """Raises `MissingVersion` if an unknown VGUID may be in a gap. A VGUID says nothing of its number."""
    if where.vguid is not None and where.max_number is None and not chain.numbers_named(where.vguid):
        for gap in chain.gaps[-1:]:
            if gap.high > (where.min_number or 0) and retained.at_or_before(gap.high) is not None:
                raise MissingVersion(gap.high)


def _may_be_later(chain: Chain, where: Where, newest: Signed[VersionRecord] | None) -> bool:
    if where.max_number is not None and where.max_number <= chain.tip.number:
        return False
    return newest is chain.tip.version or (where.vguid is not None and not chain.numbers_named(where.vguid))
