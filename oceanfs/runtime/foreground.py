"""Whether programs are using this device at the moment."""

import math
import time

BUSY_S = 0.005


class Foreground:
    """The time of the last request. Bulk work shares one thread with the mount, and gives way while it is busy."""

    def __init__(self) -> None:
        self.last_request_s = -math.inf
        """By `time.monotonic`."""

    def is_busy(self) -> bool:
        return time.monotonic() - self.last_request_s < BUSY_S
