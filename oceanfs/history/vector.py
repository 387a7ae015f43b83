"""Version vectors, which say which updates a state includes."""

from dataclasses import dataclass, field

from oceanfs.keys.identity import DeviceId


@dataclass(frozen=True, slots=True)
class Vector:
    """For each writer, the number of its updates that a state includes."""

    counters: dict[DeviceId, int] = field(default_factory=dict)

    def __getitem__(self, writer: DeviceId) -> int:
        return self.counters.get(writer, 0)

    def covers(self, other: "Vector") -> bool:
        return all(self[writer] >= counter for writer, counter in other.counters.items())

    def including(self, writer: DeviceId, counter: int) -> "Vector":
        return self if counter <= self[writer] else Vector({**self.counters, writer: counter})

    def joined(self, other: "Vector") -> "Vector":
        """Returns the least vector that covers both."""
        return Vector({writer: max(self[writer], other[writer]) for writer in self.counters | other.counters})

    def total(self) -> int:
        return sum(self.counters.values())
