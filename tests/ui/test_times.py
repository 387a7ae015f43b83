"""What is typed for a WHEN, read in the browser's zone."""

from datetime import UTC, datetime

import pytest

from oceanfs.ui.endpoints.times import fixed_when, zone_named

NOW_NS = int(datetime(2026, 7, 1, 23, 30, tzinfo=UTC).timestamp()) * 10**9
"""In Berlin it is the 2nd already."""


@pytest.mark.parametrize(
    ("typed", "when"),
    [
        ("Yesterday", "@2026-07-01T21:59:59.999999+00:00"),
        ("@yesterday", "@2026-07-01T21:59:59.999999+00:00"),
        ("Jun 30, 2026, 2:05\u202fPM", "@2026-06-30T12:05:59.999999+00:00"),
        ("2 Jan 2026, 14:05", "@2026-01-02T13:05:59.999999+00:00"),
        ("3 Sept 2025, 14:05", "@2025-09-03T12:05:59.999999+00:00"),
        ("Friday, 2 January 2026 14:05:09", "@2026-01-02T13:05:09.999999+00:00"),
        ("2026-01-02 14:05 UTC", "@2026-01-02T14:05:59.999999+00:00"),
        ("@2026-01-02T14:05:09.250000+01:00", "@2026-01-02T13:05:09.250000+00:00"),
        ("1 hour ago", "@2026-07-01T22:30:00+00:00"),
        ("20260102", "20260102"),
        ("before-upgrade", "before-upgrade"),
        ("1/2/2026", "@1/2/2026"),
    ],
    ids=ascii,
)
def test_a_time_is_fixed_in_the_browsers_zone_and_all_else_is_left_to_the_daemon(typed, when):
    assert fixed_when(typed, NOW_NS, zone_named("Europe/Berlin", 0)) == when


@pytest.mark.parametrize("name", ["Nowhere/Special", "", "../etc", "Europe", "a\0"], ids=ascii)
def test_a_zone_that_is_not_known_here_goes_by_its_offset(name):
    assert fixed_when("2026-01-02 14:05", NOW_NS, zone_named(name, -90)) == "@2026-01-02T15:35:59.999999+00:00"
