"""status, members, sync, and what all commands share: exit codes and `--json`."""

import re

import pytest

from testkit.devices import Device, Fleet, Pair, run, sentence_of, wait_for


def test_status_json_has_the_keys_that_scripts_rely_on(pair: Pair) -> None:
    report, other = pair.bob.json("status"), pair.ann.status()
    expected = {
        "device": "bob",
        "volume": other.volume,
        "pid": pair.bob.pid(),
        "mountpoint": str(pair.bob.root),
        "version": other.version,
        "vguid": other.vguid,
        "pending": 0,
        "conflicts": other.conflicts,
        "quorum": True,
        "parent": None,
    }
    assert {key: report[key] for key in expected} == expected
    assert report["bytes_sent"] > 0 and report["bytes_received"] > 0
    for members in (report["members"], pair.bob.json("members")):
        rows = [(each["name"], each["role"], round(each["weight"], 2), each["connected"]) for each in members]
        assert rows == [("ann", "admin", 0.5, True), ("bob", "writer", 0.5, True)]


def test_status_says_in_words_what_is_committed_and_who_is_missing(pair: Pair) -> None:
    wait_for(lambda: pair.ann.status().copies == 2, "ann to hear that bob has it all")
    text = pair.ann.ctl("status").stdout
    assert "Everything written here is committed" in text and "on 2 of 2 devices" in text
    assert "out of reach" not in text and "Your changes" not in text


OFFLINE = "This device is offline; `oceanfs-ctl online` reconnects it.\n"
STILL_COMMIT = "Your changes still commit, because this device has the deciding vote.\n"
CANNOT_COMMIT = "Your changes are saved here, but cannot commit until "


@pytest.mark.parametrize(
    ("offline", "on_ann", "on_bob"),
    [
        ("bob", f"bob is off or out of reach.\n{STILL_COMMIT}", f"{OFFLINE}{CANNOT_COMMIT}it is online.\n"),
        (
            "ann",
            OFFLINE + STILL_COMMIT,
            f"ann is off or out of reach.\n{CANNOT_COMMIT}ann is back, because it has the deciding vote.\n",
        ),
    ],
    ids=["bob offline", "ann offline"],
)
def test_status_says_truly_whether_changes_commit_apart(pair: Pair, offline: str, on_ann: str, on_bob: str) -> None:
    pair.settle()
    getattr(pair, offline).go_offline()
    wait_for(lambda: not pair.ann.connected() and not pair.bob.connected(), "each to miss the other")
    idle = pair.bob.ctl("status").stdout
    assert "Everything written here is committed" in idle and "Your changes" not in idle
    assert "New changes will be saved here, but cannot commit until " in idle
    (pair.here / "from-ann").touch()
    (pair.there / "from-bob").touch()
    pair.ann.sync()
    ann, bob = pair.ann.ctl("status").stdout, pair.bob.ctl("status").stdout
    assert on_ann in ann and "Everything written here is committed" in ann
    assert on_bob in bob and "not committed yet" in bob
    assert not re.search("weight|quorum|epoch|generation", ann + bob, re.IGNORECASE)


def test_status_warns_while_one_device_has_the_only_key(solo: Device, pair: Pair) -> None:
    assert "Only solo has the key" in solo.ctl("status").stdout
    assert not any("has the key" in warning for warning in pair.ann.status().warnings)


def test_status_json_gives_each_warning_a_kind(fleet: Fleet) -> None:
    """On a shared device, another test may have left the warning of a mass change."""
    report = fleet.founder().json("status")
    assert [each["kind"] for each in report["cautions"]] == ["only_key", "only_admin"]
    assert [f"{each['message']} {each['advice']}" for each in report["cautions"]] == report["warnings"]


def test_status_does_not_start_a_daemon(fleet: Fleet) -> None:
    ann = fleet.device("ann").init()
    assert "No daemon is running" in ann.refusal("status")
    assert ann.pid() is None


def test_sync_of_a_path_shows_the_newest_version_of_it(pair: Pair) -> None:
    (pair.here / "file").write_text("new")
    pair.ann.ctl("sync")
    pair.bob.ctl("sync", pair.there / "file", "--timeout", "60")
    assert (pair.there / "file").read_text() == "new"
    assert "There is no" in pair.bob.refusal("sync", pair.there / "missing")


@pytest.mark.parametrize(
    "arguments",
    [("frobnicate",), ("mount",), ("restore",), ("sync", "--timeout", "-1"), ("sync", "--timeout", "nan")],
    ids=" ".join,
)
def test_wrong_usage_exits_with_2(solo: Device, arguments: tuple[str, ...]) -> None:
    result = solo.ctl(*arguments, code=2)
    assert result.stdout == "" and "Usage:" in result.stderr


def test_output_that_cannot_be_written_is_one_sentence(solo: Device) -> None:
    result = run("sh", "-c", '"$@" > /dev/full', "sh", *solo.command("status"), code=None)
    assert "No space left" in sentence_of(result)


def test_a_closed_stdout_is_no_error(solo: Device) -> None:
    assert run("sh", "-c", '"$@" >&-', "sh", *solo.command("status")).stderr == ""
