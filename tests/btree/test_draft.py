from random import Random

import pytest

from oceanfs.btree.draft import Draft
from oceanfs.btree.nodes import Value


@pytest.mark.parametrize("seed", range(10))
def test_a_draft_reads_like_a_dict_through_roll_backs_and_resets(grove, seed):
    random, keys = Random(seed), [grove.key(number) for number in range(80)]
    draft, model, marks = Draft(grove.empty), {}, []
    for step in range(500):
        key, other = random.choice(keys), random.choice(keys)
        match random.choices(["set", "delete", "mark", "roll back", "forget", "reset"], [50, 25, 10, 5, 2, 2])[0]:
            case "set":
                model[key] = Value(b"%d" % step)
                draft.set(key, model[key])
            case "delete":
                model.pop(key, None)
                draft.set(key, None)
            case "mark":
                marks.append((len(draft.undo), dict(model)))
            case "roll back" if marks:
                del marks[random.randrange(len(marks)) + 1 :]
                mark, model = marks.pop()
                draft.roll_back(mark)
            case "forget":
                draft.forget_recent()
                marks.clear()
            case "reset":
                draft.reset(draft.tree())
                marks.clear()
        entries = sorted(model.items())
        assert draft.get(other) == model.get(other)
        assert list(draft.scan(b"", b"\xff")) == entries
        assert list(draft.scan(key, other)) == [entry for entry in entries if key <= entry[0] < other]
    assert list(draft.tree().scan(b"", b"\xff")) == entries


def test_changing_a_draft_touches_no_block(grove):
    draft = Draft(grove.cold(grove.numbered(500)))
    draft.set(grove.key(2), None)
    draft.set(grove.key(3), Value(b"new"))
    assert (draft.get(grove.key(2)), draft.get(grove.key(3))) == (None, Value(b"new"))
    draft.roll_back(0)
    assert (len(draft), grove.store.reads, grove.store.writes) == (0, 0, 0)


def test_recent_changes_are_the_last_values_set_and_not_rolled_back(grove):
    draft = Draft(grove.numbered(1))
    draft.set(b"forgotten", Value(b"1"))
    draft.forget_recent()
    draft.set(b"twice", Value(b"1"))
    draft.set(b"twice", Value(b"2"))
    draft.set(grove.key(0), None)
    mark = len(draft.undo)
    draft.set(b"twice", None)
    draft.set(b"undone", Value(b"1"))
    draft.roll_back(mark)
    assert dict(draft.recent()) == {b"twice": Value(b"2"), grove.key(0): None}
