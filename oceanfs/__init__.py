"""OceanFS: a shared folder that acts as a real disk, works offline, keeps every version and trusts no server.

import oceanfs

device = oceanfs.Client()
device.sync(timeout_s=30)
print(device.status().version)
"""

from oceanfs.api.client import Client
from oceanfs.api.exchange import NotRunning
from oceanfs.errors import OceanError

__all__ = ["Client", "NotRunning", "OceanError"]
