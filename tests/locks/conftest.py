from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from tests.locks.programs import Program


@pytest.fixture
def program() -> Iterator[Callable[[Path], Program]]:
    """Starts a program in a directory. Ask for it after the devices, so that it ends before they are checked."""
    with ExitStack() as stack:
        yield lambda directory: stack.enter_context(closing(Program(directory)))
