"""What it takes, besides a fixed hash seed, for whole devices on a virtual clock to take the same course twice."""

import os
from random import Random
from types import SimpleNamespace


def seed_scheduler(patch, seed):
    """Before `trio.run`."""
    patch.setattr("trio._core._run._ALLOW_DETERMINISTIC_SCHEDULING", True)
    patch.setattr("trio._core._run._r", Random(seed))


def seed_devices(patch, seed):
    """Wrapping a secret draws on OpenSSL's randomness, so here it is not hidden. Nothing may be ordered by address."""
    plainly = SimpleNamespace(encrypt=lambda secret, key, info: secret, decrypt=lambda wrapped, key, info: wrapped)
    patch.setattr("oceanfs.keys.identity._HPKE", plainly)
    patch.setattr(os, "urandom", Random(seed).randbytes)
    patch.setattr("oceanfs.transfer.requests.BlockRequest.__hash__", lambda request: hash(request.since_s))
