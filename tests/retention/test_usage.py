"""`usage`."""

import os

from testkit.devices import Fleet, settle

MIB = 1 << 20


def in_mib(paths):
    return {each["path"]: round(each["bytes"] / MIB) for each in paths if each["bytes"] > MIB // 2}


def test_it_names_the_paths_that_hold_the_present_and_the_past(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    server = fleet.invited(ann, "server", "storage")
    (ann.root / "films/raw").mkdir(parents=True)
    (ann.root / "note\n").write_text("small")
    (ann.root / "gone").write_bytes(os.urandom(2 * MIB))
    ann.client.create_snapshot("named")
    (ann.root / "gone").unlink()
    ann.client.drop_history()
    for _ in range(4):
        (ann.root / "films/raw/take").write_bytes(os.urandom(MIB))
        ann.sync()
    (ann.root / "music").write_bytes(os.urandom(3 * MIB))
    settle(ann, server)

    whole = ann.json("usage")
    assert [round(whole[f"{each}_bytes"] / MIB) for each in ("present", "history")] == [4, 5]
    assert whole["state_bytes"] > whole["present_bytes"] + whole["history_bytes"]
    assert in_mib(whole["present"]) == {"music": 3, "films/": 1, "films/raw/take": 1}
    assert in_mib(whole["history"]) == {"gone": 2, "films/": 3, "films/raw/take": 3}
    assert in_mib(whole["state"])["store/packs"] >= 9
    films = ann.json("usage", ann.root / "films")
    assert [round(films[f"{each}_bytes"] / MIB) for each in ("present", "history")] == [1, 3]
    assert round(ann.json("usage", ann.root / "gone")["history_bytes"] / MIB) == 2
    assert "There is no '/never'" in ann.refusal("usage", ann.root / "never")
    assert "note\\n" in ann.ctl("usage").stdout
    keyless = server.json("usage")
    assert (round((keyless["present_bytes"] + keyless["history_bytes"]) / MIB), keyless["present"]) == (9, [])
