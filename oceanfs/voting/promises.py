"""What each unit has promised in one election. A voter's units can differ in that, once it has been given some."""

from collections import defaultdict
from dataclasses import replace

from oceanfs.history.transfer import Promise
from oceanfs.history.units import ALL_UNITS, Units
from oceanfs.voting.statement import Act, Statement


class Promises:
    def __init__(self) -> None:
        self._parcels = [Promise(ALL_UNITS)]

    def of(self, units: Units) -> list[Promise]:
        parts = ((parcel, parcel.units & units) for parcel in self._parcels)
        return [replace(parcel, units=part) for parcel, part in parts if part]

    def note_said(self, said: Statement) -> None:
        if said.act is Act.RATIFY:
            self.note(Promise(said.units, said.round, False, said.round, said.candidate))
        elif said.act is Act.VOTE:
            self.note(Promise(said.units, said.round, has_voted=True))
        else:
            self.note(Promise(said.units, said.round, False, said.ratified_round, said.candidate))

    def note(self, promise: Promise) -> None:
        """Promises only add up, so the order in which they are noted does not matter."""
        by_state: defaultdict[Promise, Units] = defaultdict(Units)
        for parcel in self._parcels:
            state = replace(parcel, units=Units())
            by_state[state] |= parcel.units - promise.units
            by_state[_both(state, promise)] |= parcel.units & promise.units
        self._parcels = [replace(state, units=units) for state, units in by_state.items() if units]


def _both(one: Promise, other: Promise) -> Promise:
    round, has_voted = max((each.round, each.has_voted) for each in (one, other))
    latest = max((one, other), key=lambda each: -1 if each.ratified_round is None else each.ratified_round)
    return Promise(Units(), round, has_voted, latest.ratified_round, latest.ratified)
