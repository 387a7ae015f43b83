"""Joins each folder that is nested in this one, with this device's own key, once a member offers its history."""

import logging
import random
from collections.abc import Iterator

import trio

from oceanfs.api.status import Caution
from oceanfs.commands.handlers import Context
from oceanfs.consensus.joining import check_key
from oceanfs.consensus.nested_history import NestedHistoryProtocol
from oceanfs.errors import OceanError, as_sentence
from oceanfs.history.roster import Aguid
from oceanfs.statedir.enrolment import enrolling
from oceanfs.statedir.settings import SettingsFile
from oceanfs.voting.version_run import InvalidRun

log = logging.getLogger(__name__)

FIRST_RETRY_S, LAST_RETRY_S = 0.5, 60
USUAL_JOIN_S = 30


class NestedJoiner:
    """The history goes into a draft store, which is renamed when whole. So after a crash the join just begins again."""

    def __init__(self, context: Context) -> None:
        self._context, self._device = context, context.device
        self._joined: set[Aguid] = set()
        self._problems: dict[Aguid, str] = {}
        self._missed_since_s: dict[Aguid, float] = {}

    async def run(self) -> None:
        signals, delay_s = self._device.ledger.changed | self._device.nested_histories.changed, FIRST_RETRY_S
        while True:
            await signals.until(self._offers)
            for volume, sources in self._offers().items():
                await self._try(volume, random.choice(sources))
            if self._problems.keys() & self._offers().keys():
                await trio.sleep(delay_s)
                delay_s = min(2 * delay_s, LAST_RETRY_S)
            else:
                delay_s = FIRST_RETRY_S

    def cautions(self) -> Iterator[Caution]:
        missing = self._missing()
        lacks = "A directory is shared, and this device lacks what has been done in it since."
        if problem := next(filter(None, map(self._problems.get, missing)), None):
            yield Caution("shared_not_joined", lacks, problem)
        elif any(self._is_overdue(volume) for volume in missing):
            advice = "Connect to a device that has it; bundles do not carry shared directories."
            yield Caution("shared_not_joined", lacks, advice)

    def _is_overdue(self, volume: Aguid) -> bool:
        return not self._device.peers.by_id or trio.current_time() > self._missed_since_s[volume] + USUAL_JOIN_S

    def _missing(self) -> list[Aguid]:
        live = (each.volume for each in self._device.ledger.roster.nested if not each.ended)
        unknown = [volume for volume in live if volume not in self._joined]
        self._joined.update(volume for volume in unknown if self._context.state.nested(volume).has_volume)
        self._missed_since_s = {volume: self._missed_since_s.get(volume, trio.current_time()) for volume in unknown}
        return [volume for volume in unknown if volume not in self._joined]

    def _offers(self) -> dict[Aguid, list[NestedHistoryProtocol]]:
        sources = self._device.nested_histories.sources
        offers = {volume: [each for each in sources if volume in each.offered] for volume in self._missing()}
        return {volume: offering for volume, offering in offers.items() if offering}

    async def _try(self, volume: Aguid, source: NestedHistoryProtocol) -> None:
        try:
            await self._join(volume, source)
        except (OceanError, OSError) as failure:
            if self._problems.get(volume) != (problem := as_sentence(failure)):
                log.info("cannot join a shared directory yet: %s", problem)
            self._problems[volume] = problem
        else:
            self._problems.pop(volume, None)

    async def _join(self, volume: Aguid, source: NestedHistoryProtocol) -> None:
        context, identity = self._context, self._device.identity
        state = context.state.nested(volume)
        settings = SettingsFile(state.settings_file)
        if self._device.member.lazy:
            settings.change("cache_size", (SettingsFile(context.state.settings_file).read().cache_size,))
        with enrolling(state, settings, identity=identity) as enrolment:
            ledger = await source.fetch(volume, enrolment.store)
            if identity.id not in ledger.roster or not ledger.roster.is_shared:
                raise InvalidRun("The history offered is not that of a shared directory which admits this device.")
            check_key(ledger, identity)
            if volume not in self._missing():
                raise OceanError("It was unshared meanwhile.")
        log.info("joined the shared directory in %s", state.path)
        await context.nested.start(volume, state)
