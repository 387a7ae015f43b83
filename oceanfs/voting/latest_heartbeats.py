"""The voters' latest heartbeats, and the time as of which they prove the tip to be the newest version."""

from oceanfs.history.chain import CLOCK_SLACK_NS
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed
from oceanfs.voting.heartbeat import Heartbeat, up_to_date_units
from oceanfs.voting.holdings import Holdings


class LatestHeartbeats:
    """Keeps each voter's latest heartbeat, and works out how fresh a quorum of them shows the tip to be."""

    def __init__(self) -> None:
        self.latest: dict[DeviceId, Signed[Heartbeat]] = {}
        self.as_of_ns: int | None = None
        self.proved_ns = 0
        """Like `as_of_ns`, but proved by these heartbeats alone, so that other devices can be shown the proof."""
        self._counted: dict[DeviceId, Heartbeat] = {}
        """Each voter's latest heartbeat among those that are not ahead of the tip."""

    @property
    def newest(self) -> int:
        """The version that a device needs before it can count all these heartbeats."""
        return max((each.body.newest for each in self.latest.values()), default=0)

    def hear(self, heartbeat: Signed[Heartbeat], holdings: Holdings, now_ns: int, *, is_own: bool = False) -> bool:
        """Keeps a heartbeat if it is genuine and newer. One from the future is refused, as it would hide later ones."""
        said, known = heartbeat.body, self.latest.get(heartbeat.body.voter)
        if (known is not None and known.body.time_ns >= said.time_ns) or said.time_ns > now_ns + CLOCK_SLACK_NS:
            return False
        is_voter = said.volume == holdings.tip.volume and bool(holdings.roster.units_of([said.voter]))
        if not is_voter or not (is_own or heartbeat.is_authentic()):
            return False
        self.latest[said.voter] = heartbeat
        self.count(holdings, now_ns)
        return True

    def count(self, holdings: Holdings, now_ns: int) -> None:
        """Updates the times from the heartbeats that count at this tip. Call it after each commit too."""
        tip = holdings.tip
        arrived = {
            voter: each.body
            for voter, each in self.latest.items()
            if each.body.newest <= tip.number and self._counted.get(voter) is not each.body
        }
        self._counted |= arrived
        newest_first = sorted(self._counted.values(), key=lambda each: -each.time_ns) if arrived else []
        for count, oldest in enumerate(newest_first, 1):
            if holdings.roster.is_quorum(up_to_date_units(newest_first[:count], holdings)):
                self.proved_ns = max(self.proved_ns, min(oldest.time_ns, now_ns))
                self.note(self.proved_ns)
                return

    def note(self, as_of_ns: int) -> None:
        self.as_of_ns = max(as_of_ns, self.as_of_ns or 0)
