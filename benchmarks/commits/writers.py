"""Clients that write one small file, publish it, and wait for its commit."""

import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

from oceanfs.errors import OceanError
from testkit.devices import PATIENCE_S, Device

CONTENT = b"x" * 100


@dataclass(frozen=True, slots=True)
class Sample:
    """When one write began, was published, and committed."""

    begun_s: float
    """Before the file is opened. Nothing can have been published yet, even by the daemon's own timer."""
    asked_s: float
    """The file is closed, and the request to publish it is about to be sent."""
    committed_s: float
    """The client has read its daemon's answer that the update is committed."""

    @property
    def whole_ms(self) -> float:
        return 1000 * (self.committed_s - self.begun_s)


class Writer:
    """A client of one device that writes small files and records the time of each commit."""

    def __init__(self, device: Device) -> None:
        self.device, self.samples = device, list[Sample]()
        self.is_doomed = False
        """Its daemon is about to be killed, so an error is no surprise."""
        self._client, self._files = device.client, 0
        (device.root / device.name).mkdir()

    def commit(self) -> Sample:
        self._files += 1
        path, begun_s = self.device.root / self.device.name / str(self._files), time.perf_counter()
        path.write_bytes(CONTENT)
        asked_s = time.perf_counter()
        update = self._client.last_update()  # publishes at once, so the pacing of bursts is not measured
        assert update is not None
        status = self._client.update_status(update, wait=True, timeout_s=PATIENCE_S).status
        self.samples.append(Sample(begun_s, asked_s, time.perf_counter()))
        assert status == "committed", status
        return self.samples[-1]

    def commit_until(self, stop: threading.Event) -> None:
        try:
            while not stop.is_set():
                self.commit()
        except (OSError, OceanError):
            if not self.is_doomed:
                raise


@contextmanager
def all_writing(writers: Sequence[Writer]) -> Iterator[None]:
    """Each begins its next file when its last has committed. Leaving waits for those under way."""
    stop = threading.Event()
    for writer in writers:
        writer.samples, writer.is_doomed = [], False
    with ThreadPoolExecutor(len(writers)) as pool:
        running = [pool.submit(writer.commit_until, stop) for writer in writers]
        try:
            yield
        finally:
            stop.set()
    for each in running:
        each.result()
