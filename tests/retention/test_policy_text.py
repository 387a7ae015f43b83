import pytest

from oceanfs.commands.history.policy_text import format_policy, parse_policy
from oceanfs.errors import OceanError


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("default", "all:1d hourly:30d daily:1y away:90d"),
        (" Daily = 12mo, ALL:24h; 1h:1w ", "all:1d hourly:7d daily:360d away:90d"),
        ("all: 1 day 12 hours, 10 minutes: 2 weeks daily:1.5 years", "all:36h 10m:14d daily:13140h away:90d"),
        ("all:1h30m,10m:2d away: 6 months", "all:90m 10m:2d away:180d"),
        ("forever", "all:forever away:90d"),
        ("all:90s 10m:2d weekly:forever away:1y", "all:90s 10m:2d weekly:forever away:1y"),
    ],
)
def test_a_policy_reads_as_people_write_it_and_back(text, meaning):
    assert format_policy(parse_policy(text)) == meaning
    assert parse_policy(meaning) == parse_policy(text)


@pytest.mark.parametrize(
    "text", ["", "30d", "hourly:1d", "all:0s", "all:1", "all:1d all:2d", "all:1d often:2d", "all:9999y", "all:1d away"]
)
def test_anything_else_is_refused(text):
    with pytest.raises(OceanError):
        parse_policy(text)
