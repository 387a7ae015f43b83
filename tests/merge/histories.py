"""Devices that work apart, meet and commit in a random order, and an account of what must survive."""

from collections import Counter
from random import Random

from oceanfs.volume.inode import FsError
from tests.merge.fleet import Fleet


class History:
    """A subclass gives `prepare`, `choose_task`, and `facts`: the writes that a device shows, with repeats.

    A task may be a generator. It can then be cut into several updates, with anything happening in between.
    """

    def __init__(self, seed):
        self.random = random = Random(seed)
        self.fleet = Fleet(random.choice([2, 2, 3, 3, 4, 5]))
        self.written, self.given_up = set(), set()
        self.in_hand = {device: set() for device in self.fleet.devices}
        """What a device's task is about to write again, and so does not give up by removing it."""
        self.stale = set()
        """What was in hand while its device heard of others' changes."""
        self.trace = []
        self._serial = 0
        self._tasks, self._shown, self._set_aside = {}, {}, {}

    def serial(self):
        self._serial += 1
        return self._serial

    def run(self):
        random, devices = self.random, self.fleet.devices
        self.prepare(devices[0])
        self.written.update(self.facts(devices[0]))
        self.fleet.settle()
        meeting_share, cut_share = random.choice([0.05, 0.2, 0.4]), random.choice([0, 0.2, 0.6])
        for _ in range(random.choices([8, 16, 60], [12, 12, 1])[0]):
            device = random.choice(devices)
            self._work(device, cut_share)
            if device in self._tasks or random.random() < 0.4:
                self.trace.append(f"{device.name} publishes")
                device.publish()
            if random.random() < meeting_share:
                self._meet(*random.sample(devices, 2))
            if random.random() < meeting_share / 3:
                self.trace.append(f"{(voter := random.choice(devices)).name} commits")
                voter.commit()
        for device in devices:
            if device in self._tasks:
                self._work(device, 0)
            while device.handles:
                device.close(device.handles[0])
            device.publish()
        for device in devices[1:]:
            devices[0].learn(device)
        for device in devices:
            device.hear(devices[0])

    def check(self):
        devices = self.fleet.devices
        assert len({device.working.base.root for device in devices}) == 1
        assert self.written - self.given_up - set(self.facts(devices[0])) == set()

    def _meet(self, device, other):
        kept = {handle: device.read(handle) for handle in device.handles if handle.access.overwriting}
        device.hear(other)
        self._shown.pop(device, None)
        self.stale |= self.in_hand[device]
        self.trace.append(f"{device.name} hears {other.name}: {device.contents()}")
        assert {handle: device.read(handle) for handle in kept} == kept
        assert all(device.working.stat(ino).links for ino in device.paths().values())

    def _work(self, device, cut_share):
        """Takes a new task or the unfinished one, as far as the next cut."""
        before = self._shown.get(device) or Counter(self.facts(device))
        name, has_failed = "goes on", False
        try:
            steps = self._tasks.pop(device, None)
            if steps is None:
                task = self.choose_task()
                name, steps = task.__name__, task(device)
            for _ in steps or ():
                if self.random.random() < cut_share:
                    self._tasks[device] = steps
                    break
        except FsError:
            has_failed = True
        after = self._shown[device] = Counter(self.facts(device))
        self.trace.append(f"{device.name} {name}{' and fails' * has_failed}: {device.last_read}")
        dropped = set(before - after) | self._set_aside.pop(device, set())
        self.written.update(after - before)
        self.given_up |= dropped if has_failed else dropped - self.in_hand[device]
        if device in self._tasks:
            self._set_aside[device] = dropped
        else:
            self.given_up |= dropped - set(after)
            self.in_hand[device] = set()
