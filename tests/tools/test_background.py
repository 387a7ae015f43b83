"""The tests behave the same when a script starts them in the background."""

import signal
import sys

import pytest

from testkit.devices import run


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGQUIT])
def test_the_keyboards_signals_reach_a_program_under_test(number):
    run("sh", "-c", f"ulimit -c 0; kill -{number:d} $$", code=-number)


def test_they_do_so_when_pytest_is_a_background_job():
    test = f"{__file__}::{test_the_keyboards_signals_reach_a_program_under_test.__name__}"
    command = sys.executable, "-m", "pytest", "-p", "no:cacheprovider", test
    assert "2 passed" in run("bash", "-c", '"$@" & wait $!', "script", *command).stdout
