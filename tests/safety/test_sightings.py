"""The time that a laptop sleeps counts as time in which it has heard nothing."""

import trio

from oceanfs.safety import sightings
from oceanfs.safety.sightings import Silence


async def test_a_sleep_counts_toward_the_silence_of_all_that_was_heard_before_it(autojump_clock, monkeypatch):
    monkeypatch.setattr(sightings, "_slept_s", lambda: 100)
    silence, before_s = Silence(), trio.current_time()
    await trio.sleep(2)
    assert silence.since(before_s) == 2
    monkeypatch.setattr(sightings, "_slept_s", lambda: 100 + 86_400)
    assert silence.since(before_s) == 86_402
    await trio.sleep(1)
    assert (silence.since(before_s), silence.since(trio.current_time())) == (86_403, 0)
