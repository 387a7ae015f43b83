"""Lines up periodic work. Waking an idle process costs more than most of that work, so tasks should share a waking."""

import trio


def next_tick_s(period_s: float) -> float:
    """Returns the next multiple of the period on trio's clock, which is at most about one period away."""
    return ((trio.current_time() + period_s / 100) // period_s + 1) * period_s
