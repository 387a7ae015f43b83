"""Every request has its handler, and mypy holds handlers and callers to the request's types."""

import ast
import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import oceanfs.api
import oceanfs.commands.settings
from oceanfs.api.lifecycle import Stop
from oceanfs.api.protocol import Request, StreamingRequest
from oceanfs.api.upkeep import Pin
from oceanfs.commands.handlers import handles, load_handlers

PROGRAM = """
from oceanfs.api.agreement import HoldLock, LockState
from oceanfs.api.call import ControlClient
from oceanfs.api.sync import Sync
from oceanfs.api.upkeep import Pin
from oceanfs.commands.caller import Caller
from oceanfs.commands.handlers import Context, handles

@handles(Sync)
async def right(context: Context, request: Sync) -> int: return 1
@handles(HoldLock)
async def right_stream(context: Context, request: HoldLock, caller: Caller[LockState]) -> None: ...
version: int = ControlClient().call(Sync())

@handles(Sync)  # wrong
async def wrong_result(context: Context, request: Sync) -> str: return ""
@handles(Pin)  # wrong
async def wrong_request(context: Context, request: Sync) -> None: ...
@handles(HoldLock)  # wrong
async def wrong_item(context: Context, request: HoldLock, caller: Caller[int]) -> None: ...
@handles(HoldLock)  # wrong
async def no_items(context: Context, request: HoldLock) -> None: ...
name: str = ControlClient().call(Sync())  # wrong
Pin(3)  # wrong
"""


def test_every_request_has_a_handler_but_stop_which_the_server_answers_itself():
    for module in pkgutil.iter_modules(oceanfs.api.__path__, "oceanfs.api."):
        importlib.import_module(module.name)
    kinds = {*Request.__subclasses__(), *StreamingRequest.__subclasses__()} - {StreamingRequest, Stop}
    assert {kind for kind in kinds if kind.__module__.startswith("oceanfs.api.")} == set(load_handlers().values())


def test_a_second_handler_is_refused():
    load_handlers()
    with pytest.raises(AssertionError, match="Pin has two handlers"):
        handles(Pin)(lambda context, request: None)


def test_mypy_rejects_a_mismatched_handler_and_a_misused_result(tmp_path):
    """To be quick, mypy reads only the modules that the types come from."""
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "mypy.ini").write_text(
        f"[mypy]\nmypy_path = {Path(oceanfs.__file__).parents[1]}\nfollow_imports = skip\n"
        "[mypy-oceanfs.api.*,oceanfs.commands.caller,oceanfs.commands.handlers]\nfollow_imports = silent\n"
    )
    command = [sys.executable, "-m", "mypy", "program.py"]
    report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False).stdout
    marked = {number for number, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("# wrong")}
    assert set(map(int, re.findall(r"program.py:(\d+): error", report))) == marked, report


def test_each_part_takes_its_settings_through_a_method_of_its_own():
    nodes = ast.walk(ast.parse(inspect.getsource(oceanfs.commands.settings)))
    assert [each.attr for each in nodes if isinstance(each, ast.Attribute) and isinstance(each.ctx, ast.Store)] == []
