from dataclasses import replace

from oceanfs.history.chain import CLOCK_SLACK_NS
from oceanfs.keys.signed import sign
from oceanfs.voting.heartbeat import NO_NONCE, Heartbeat
from oceanfs.voting.holdings import Holdings
from oceanfs.voting.latest_heartbeats import LatestHeartbeats
from testkit.signing import candidate, identity
from tests.voting.group import Group

GROUP, NOW_NS = Group(a=1, b=1, c=1, r=0), 1000
HOLDINGS = Holdings(GROUP.tip)


def beat(name, time_ns, signer=None, **changes):
    said = Heartbeat(GROUP.tip.volume, 0, identity(name).id, NO_NONCE, 0, GROUP.units(name), time_ns)
    signed = sign(identity(name), replace(said, **changes))
    return signed if signer is None else replace(signed, signature=beat(signer, time_ns).signature)


def hearing(*heartbeats):
    beats = LatestHeartbeats()
    return beats, [beats.hear(each, HOLDINGS, NOW_NS) for each in heartbeats]


def test_the_proof_is_as_old_as_the_oldest_of_the_freshest_quorum():
    assert hearing(beat("a", 30))[0].as_of_ns is None
    assert hearing(beat("a", 30), beat("b", 10))[0].as_of_ns == 10
    assert hearing(beat("a", 30), beat("b", 10), beat("c", 20))[0].as_of_ns == 20


def test_what_is_old_forged_foreign_or_not_a_voters_is_not_news():
    bad = beat("a", 30), beat("a", 29), beat("b", 30, signer="c"), beat("b", 30, volume=bytes(32)), beat("r", 30)
    beats, news = hearing(beat("a", 30), *bad)
    assert (beats.as_of_ns, news) == (None, [True] + [False] * len(bad))


def test_a_clock_that_is_ahead_proves_nothing_beyond_now_and_hides_no_later_heartbeat():
    beats, news = hearing(beat("a", NOW_NS + CLOCK_SLACK_NS + 1), beat("a", NOW_NS + 5), beat("b", NOW_NS + 5))
    assert (beats.as_of_ns, news) == (NOW_NS, [False, True, True])


def test_a_heartbeat_that_is_ahead_of_the_tip_counts_once_the_commit_has_come():
    beats, _ = hearing(beat("a", 10), beat("a", 30, newest=1), beat("b", 40))
    assert (beats.as_of_ns, beats.newest) == (10, 1)
    (version,) = candidate(identity("a"), GROUP.tip, [[]]).versions
    beats.count(Holdings(GROUP.tip.after(version)), NOW_NS)
    assert beats.as_of_ns == 30


def test_what_a_device_learns_by_asking_cannot_be_shown_to_others():
    beats, _ = hearing(beat("a", 10), beat("b", 10))
    beats.note(50)
    beats.note(40)
    assert (beats.as_of_ns, beats.proved_ns) == (50, 10)
