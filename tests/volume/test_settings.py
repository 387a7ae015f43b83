"""The volume's settings keep their order, and their limits."""

import pytest

from oceanfs.errors import OceanError
from oceanfs.volume.settings import MAX_TEXT_BYTES, MAX_TEXTS, Setting, read_setting, write_setting
from testkit.memory_store import MemoryStore
from testkit.working_copy import WorkingCopyDriver


def test_a_list_reads_as_it_was_last_written():
    records = WorkingCopyDriver(MemoryStore()).layers.shared
    for texts in ("cab", "abc", "bxa", "aba", ""):
        write_setting(records, Setting.IGNORE, texts)
        assert "".join(read_setting(records, Setting.IGNORE)) == texts.replace("aba", "ba")


@pytest.mark.parametrize("texts", [["x" * (MAX_TEXT_BYTES + 1)], list(map(str, range(MAX_TEXTS + 1)))])
def test_too_much_is_refused(texts):
    with pytest.raises(OceanError, match="may have"):
        write_setting(WorkingCopyDriver(MemoryStore()).layers.shared, Setting.IGNORE, texts)
