"""Remembers when each other member was last heard from, which version it held then, and on what disk."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace

import trio

from oceanfs.blocks.space import DiskFull
from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.disks.identity import DiskIdentity
from oceanfs.dissemination.disk_report import DiskReport
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.peers.peers import Peer, Peers
from oceanfs.peers.protocol import PeerProtocol
from oceanfs.transfer.holders import VersionHolders

SAVE_PROGRESS_NS, SAVE_NEIGHBOUR_NS, SAVE_OTHER_NS = (seconds * 10**9 for seconds in (60, 3600, 86_400))
"""How far the stored sighting of a member in reach may fall behind: a neighbour that holds more, any, and the rest."""
MIN_SLEEP_S = 10


@dataclass(frozen=True, slots=True)
class Sighting:
    """What was last known of one member."""

    heard_ns: int = 0
    """The time is by this device's clock, and is 0 if the member has never been in reach."""
    held: int | None = None
    """The newest version of which it had every block."""
    disk: DiskReport | None = None


class Silence:
    """Measures the time since a moment on trio's clock, which stands still while the machine sleeps.

    A laptop that wakes still has its connections for some seconds, and must not think that it has just heard from them.
    """

    def __init__(self) -> None:
        self._slept_s, self._last_sleep_s, self._woke_s = _slept_s(), 0.0, -math.inf

    def since(self, moment_s: float) -> float:
        now_s, slept_s = trio.current_time(), _slept_s()
        if slept_s > self._slept_s + MIN_SLEEP_S:
            self._slept_s, self._last_sleep_s, self._woke_s = slept_s, slept_s - self._slept_s, now_s
        return now_s - moment_s + (self._last_sleep_s if moment_s <= self._woke_s else 0)


def _slept_s() -> float:
    """Reads the clocks in the order in which a pause between the two makes the result smaller, and so is no sleep."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) - time.monotonic()


class Sightings:
    """The last sighting of each member. One that a crash has made outdated only errs toward fewer copies."""

    def __init__(
        self, own_disk: DiskIdentity, store: Store, ledger: Ledger, peers: Peers, holders: VersionHolders
    ) -> None:
        self._own_disk, self._store, self._ledger, self._peers, self._holders = own_disk, store, ledger, peers, holders
        self._table = Table(store, "sighting", Sighting)
        self._saved = {DeviceId(key): self._table[key] for key in self._table.keys_from()}
        self._latest, self._silence = dict(self._saved), Silence()
        ledger.rewind_listeners.append(self._note_rewind)

    def of(self, device: DeviceId) -> Sighting:
        return self._latest.get(device) or Sighting()

    def refresh(self) -> None:
        """Takes a new sighting of every member in reach, and takes others' word for what the rest hold."""
        holders, tip = self._holders.known(), self._ledger.tip.number
        for device in holders - self._peers.routes.keys():
            self._latest[device] = replace(self.of(device), held=tip)
        for device, first_step in self._peers.routes.items():
            if (peer := self._peers.by_id.get(device)) is not None:
                self._note_neighbour(peer)
            else:
                self._note(device, self._peers.by_id[first_step], tip if device in holders else self.of(device).held)

    def note_parting(self, peer: Peer) -> None:
        self._note_neighbour(peer)
        self._save([peer.id])

    def save_due(self) -> None:
        self._save([device for device in self._latest if self._is_due(device)])

    def _note_neighbour(self, peer: Peer) -> None:
        has_reported = peer.position is not None and peer.position.generation == self._ledger.tip.generation
        held = peer.held if has_reported else self.of(peer.id).held
        self._note(peer.id, peer, None if held is None else min(held, self._ledger.tip.number))

    def _note(self, device: DeviceId, through: Peer, held: int | None) -> None:
        silent_s = self._silence.since(through.channel.stream.last_heard_s)
        links, disk = self._peers.link_map.links.get(device), self.of(device).disk
        if links is not None and (said := links.body.disk) is not None:
            disk = replace(said, identity=said.identity.seen_from(self._own_disk))
        self._latest[device] = Sighting(max(time.time_ns() - int(silent_s * 1e9), 1), held, disk)

    def _is_due(self, device: DeviceId) -> bool:
        latest, saved = self._latest[device], self._saved.get(device) or Sighting()
        if latest.disk != saved.disk or device not in self._peers.routes:
            return latest != saved and latest.heard_ns > 0
        behind_ns = abs(latest.heard_ns - saved.heard_ns)
        if device not in self._peers.by_id:
            return behind_ns >= SAVE_OTHER_NS
        return behind_ns >= (SAVE_NEIGHBOUR_NS if latest.held == saved.held else SAVE_PROGRESS_NS)

    def _save(self, devices: list[DeviceId]) -> None:
        if devices:
            with suppress(DiskFull):
                self._store.write([self._table.put(device, self._latest[device]) for device in devices])
                self._saved.update((device, self._latest[device]) for device in devices)

    def _note_rewind(self) -> None:
        """From here on, the same numbers may name other versions."""
        self._latest = {device: replace(sighting, held=None) for device, sighting in self._latest.items()}
        with self._store.space.collecting():
            self._save(list(self._latest))


class SightingProtocol(PeerProtocol):
    """Takes the last sighting of a peer as its connection ends. It sends nothing."""

    def __init__(self, peer: Peer, sightings: Sightings) -> None:
        self._peer, self._sightings = peer, sightings

    def close(self) -> None:
        self._sightings.note_parting(self._peer)
