"""The slowing of guesses, on a clock that only waiting moves."""

import base64
from types import SimpleNamespace

import pytest
from wsgidav.dav_error import DAVError

from oceanfs.webdav import access
from oceanfs.webdav.access import AccessRules, source_of


@pytest.fixture
def guessing(monkeypatch):
    rules, clock = AccessRules(has_tls=True), SimpleNamespace(now_s=0.0, while_waiting=lambda: None)
    monkeypatch.setattr(access, "time", SimpleNamespace(monotonic=lambda: clock.now_s))

    def wait(duration_s):
        clock.while_waiting()
        clock.now_s += duration_s

    def guess(password, source="192.0.2.1"):
        header = "Basic " + base64.b64encode(f"oceanfs:{password}".encode()).decode()
        try:
            rules.check_password({"HTTP_AUTHORIZATION": header, "REMOTE_ADDR": source}, "right")
        except DAVError as refusal:
            return refusal.value
        return 200

    monkeypatch.setattr(rules._changing, "wait", wait)
    return guess, clock


def test_a_source_that_keeps_failing_gets_one_try_in_two_seconds(guessing):
    guess, clock = guessing
    assert [guess("wrong") for _ in range(3)] == [401] * 3 and clock.now_s == 0
    assert [guess("wrong") for _ in range(5)] == [401] * 5 and clock.now_s == 0.25 + 0.5 + 1 + 2 + 2
    assert guess("right", "192.0.2.2") == 200 and clock.now_s == 5.75
    assert guess("right") == guess("right") == 200 and clock.now_s == 7.75


def test_guesses_in_parallel_are_refused_unchecked(guessing):
    (guess, clock), answers = guessing, []
    for _ in range(3):
        guess("wrong")
    clock.while_waiting = lambda: answers.append(guess("right"))
    guess("right")
    assert answers[0] == 429


def test_the_addresses_of_one_machine_are_one_source():
    assert source_of("127.0.0.1") == source_of("127.9.9.9") == source_of("::1") == source_of("::ffff:127.0.0.1")
    assert source_of("2001:db8::1") == source_of("2001:db8::2") != source_of("2001:db8:0:1::1")
