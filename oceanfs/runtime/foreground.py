"""Tells whether programs are using this device at the moment."""

import math
import time

BUSY_S = 0.005


class Foreground:
    """Knows when a program last made a request. Bulk work shares one thread with the mount, and gives way to it."""

    def __init__(self) -> None:
        self.last_request_s = -math.inf
        """When the last request was answered, by `time.monotonic`."""

    def is_busy(self) -> bool:
        return time.monotonic() - self.last_request_s < BUSY_S
