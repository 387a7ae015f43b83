import math

from oceanfs.dissemination.calls import (
    CALL_S,
    MAX_CALLS,
    MAX_UNREACHABLE_S,
    SPARES,
    STAGGER_S,
    UNREACHABLE_S,
    ParentCalls,
)
from oceanfs.dissemination.chooser import MAX_DEPTH, Choice, ParentChooser, TreePlace
from tests.dissemination.steps import Map

ME, A, B, C = b"me", b"a", b"b", b"c"


def roomy(depth, parent=None):
    return TreePlace(parent, depth, has_room=True)


def order(chooser, deepest=MAX_DEPTH, now_s=0, **options):
    return [choice.device for choice in chooser.ranked(deepest, now_s, **options)]


def test_the_near_come_before_the_shallow():
    assert order(ParentChooser(ME, Map({A: roomy(0), B: roomy(3), C: roomy(2)}, {B: 0.002, C: 0.002}))) == [C, B, A]


def test_the_full_the_unrooted_and_the_too_deep_are_left_out():
    places = {A: TreePlace(None, 0), B: TreePlace(None, None, has_room=True), C: roomy(2), b"d": roomy(1)}
    assert order(ParentChooser(ME, Map(places)), deepest=2) == [b"d"]


def test_descendants_are_left_out_and_a_cycle_of_old_places_does_no_harm():
    places = {A: roomy(2, ME), B: roomy(3, A), C: roomy(1, b"d"), b"d": TreePlace(C, 2)}
    assert order(ParentChooser(ME, Map(places))) == [C]


def test_displacing_a_child_is_a_last_resort():
    chooser = ParentChooser(ME, Map({A: TreePlace(None, 0, can_make_room=True), B: roomy(9)}, {A: 0}))
    assert (order(chooser), order(chooser, may_displace=True)) == ([B], [B, A])


def test_those_below_a_lost_device_come_last_for_a_while():
    chooser = ParentChooser(ME, Map({A: roomy(1), B: roomy(2, A), C: roomy(5)}))
    chooser.avoid(A, 2, is_lost=True)
    assert (order(chooser), order(chooser, now_s=2)) == ([C, B], [A, B, C])
    assert (chooser.next_retry_s(0), chooser.next_retry_s(2)) == (2, math.inf)


def test_the_quickest_answer_replaces_the_guess():
    chooser = ParentChooser(ME, Map())
    for taken_s in (0.03, 0.02, 0.9):
        chooser.note_round_trip(A, taken_s)
    assert chooser.cost_s(A, 0) == 0.02


def test_a_stranger_is_taken_to_be_as_far_as_others_like_it_were():
    chooser = ParentChooser(ME, Map(guesses_s={C: 0.002}))
    chooser.note_round_trip(A, 0.3)
    assert (round(chooser.cost_s(B, 0), 6), chooser.cost_s(C, 0)) == (0.3, 0.002)


def test_children_spread_over_equal_parents():
    places = {bytes([number]) * 32: roomy(1) for number in range(8)}
    assert len({order(ParentChooser(bytes([own]) * 32, Map(places)))[0] for own in range(100, 140)}) > 4


def test_calls_are_staggered_and_bounded_and_the_first_to_answer_is_asked():
    calls, choices = ParentCalls(ParentChooser(ME, Map())), [Choice(b"%d" % number, 0, 0) for number in range(20)]
    assert (calls.race(choices, 1, 0), list(calls.since_s)) == ((None, STAGGER_S), [b"0"])
    now_s = 0
    while (wake_s := calls.race(choices, 1, now_s)[1]) < CALL_S:
        now_s = wake_s
    assert len(calls.since_s) == MAX_CALLS
    calls.connected(b"2")
    assert calls.race(choices, 1, now_s)[0] == b"2"
    assert calls.race(choices, 0, now_s)[0] is None


def test_a_few_far_devices_are_called_while_the_near_are_tried():
    chooser = ParentChooser(ME, Map({name: roomy(1) for name in (A, B, b"1", b"2", b"3", b"4", b"5")}, {A: 0, B: 0}))
    calls = ParentCalls(chooser)
    for now_s in (0, 1):
        calls.hedge(chooser.ranked(2, now_s), now_s)
    assert list(calls.since_s.values()) == [0] * SPARES
    assert not calls.since_s.keys() & {A, B}


def test_each_failed_call_doubles_the_pause_up_to_a_limit():
    chooser, now_s, pauses_s = ParentChooser(ME, Map({A: roomy(0)})), 0, []
    calls = ParentCalls(chooser)
    for _ in range(8):
        calls.race(chooser.ranked(1, now_s), 1, now_s)
        calls.expire(failed_s := now_s + CALL_S)
        pauses_s.append((now_s := chooser.next_retry_s(failed_s)) - failed_s)
    assert pauses_s == [min(UNREACHABLE_S * 2**failures, MAX_UNREACHABLE_S) for failures in range(8)]
