"""A number that is absurdly large gets a sentence, from every option that takes one and from the page."""

import re

import click
import pytest

from testkit.devices import Device
from tests.ctl.test_manual import COMMANDS
from tests.ui.pages import Page

HUGE = "9" * 30
REQUIRED = {"archive set": ["./target"]}
INTEGERS = [
    (name, option.opts[-1])
    for name, command in COMMANDS.items()
    for option in command.params
    if isinstance(option.type, click.types.IntParamType)
]


@pytest.mark.parametrize(("name", "option"), INTEGERS)
def test_a_command_refuses_a_count_of_thirty_digits(solo: Device, name: str, option: str) -> None:
    result = solo.ctl(*name.split(), option, HUGE, *REQUIRED.get(name, []), code=None)
    assert result.returncode in (1, 2) and "Traceback" not in result.stderr
    assert re.search(rf"{HUGE}.*\.$", result.stderr.splitlines()[-1])


@pytest.mark.parametrize("number", [int(HUGE), -1])
def test_the_page_says_that_a_version_is_out_of_range(solo: Device, number: int) -> None:
    page = Page.of(solo)
    assert "out of range" in page.refusal("log", path="", version=number)
    assert "out of range" in page.refusal("nearest", version=number, later=True)
