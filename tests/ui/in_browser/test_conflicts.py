"""Conflicts in Chromium."""

import re

from testkit.devices import run, wait_for
from tests.clashes import clash, untagged
from tests.ctl.test_merged import ANNS, BOBS, merge
from tests.trees import texts, write


def choose(browser, label):
    browser.click(".conflict button", label)
    browser.click("dialog button:enabled", label)


def test_conflicts_are_shown_side_by_side_and_resolved_either_way(duo, page, browser):
    duo.bob.go_offline()
    for name in ("first", "second\udcff"):
        (duo.here / name).write_text("by ann\n")
        (duo.there / name).write_text("by bob\n")
    duo.ann.sync()
    duo.bob.go_online()
    duo.settle()
    browser.open(page.url, "conflicts")
    assert browser.texts("#conflict-count") == ["2"]
    for label in ("Keep the copy", "Keep the original"):
        browser.find(".pair")
        assert browser.texts(".pair td:not(.line)") == ["by ann", "by bob"]
        count = len(browser.texts("details:not(.merge)"))
        choose(browser, label)
        wait_for(lambda count=count: len(browser.texts("details:not(.merge)")) < count, "one conflict fewer")
    browser.find(".empty", "There are no conflicts")
    assert {each.name: each.read_text() for each in duo.here.iterdir()} == {
        "first": "by bob\n",
        "second\udcff": "by ann\n",
    }


def test_a_choice_refuses_what_changed_unseen_and_knows_what_was_settled_elsewhere(duo, page, browser):
    clash(duo, "printf ann > d/f", "printf bob > d/f")
    browser.open(page.url, "conflicts")
    assert browser.texts(".side h3") == ["Original from ann", "Copy from bob"]
    run("sh", "-c", "printf unseen > d/f", cwd=duo.there)  # This process has read an older version.
    duo.settle()
    choose(browser, "Keep the copy")
    browser.find(".conflict .banner", "has changed meanwhile")
    assert browser.texts(".pair td:not(.line)") == ["unseen", "bob"]
    assert untagged(duo.here) == {"d/f": "unseen", "d/f.conflict-bob": "bob"}
    choose(browser, "Keep the copy")
    browser.find(".empty", "There are no conflicts")
    assert texts(duo.here) == {"d/f": "bob"}

    browser.click("#toast button", "Undo")
    browser.find(".pair")
    duo.settle()
    assert untagged(duo.there) == {"d/f": "unseen", "d/f.conflict-bob": "bob"}
    duo.bob.client.resolve(duo.there.name, keep_copy=False)
    duo.settle()
    choose(browser, "Keep the copy")
    browser.find("#toast", "has been settled meanwhile")
    assert texts(duo.here) == {"d/f": "unseen"}


def test_every_kind_of_conflict_has_two_sides_and_buttons_that_work(duo, page, browser):
    write(duo.here, dict.fromkeys(("1-deleted", "2-renamed", "3-moved"), "old"))
    anns = "rm 1-deleted; mv 2-renamed 2-ann; printf ann > 3-moved; mv d 4-clash"
    clash(duo, anns, "printf bob | tee 1-deleted 3-moved 4-clash; mv 2-renamed 2-bob")
    (duo.here / "3-moved").rename(duo.here / "3-away")
    browser.open(page.url, "conflicts")
    for titles, labels, place in (
        (["Changed on bob", "Deleted on ann"], ["Keep it", "Delete it"], 1),
        (["Renamed on ann", "Renamed on bob"], ["Keep this name"] * 2, 1),
        (
            [f"Original from ann, now {duo.here.name}/3-away", "Copy from bob"],
            ["Keep the original", "Keep both, with this as 3-moved"],
            0,
        ),
        (["Original from ann", "Copy from bob"], ["Keep the original", "Keep the copy"], 1),
    ):
        browser.wait_for_texts(".side h3", titles)
        assert browser.texts(".side button") == labels
        assert [bool(re.search(r"\d:\d\d", facts)) for facts in browser.texts(".side p")] == [True, True]
        browser.click(f".side:nth-child({place + 1}) button")
        browser.click("dialog button.primary:enabled")
    browser.find(".empty", "There are no conflicts")
    duo.settle()
    assert texts(duo.there) == {"2-bob": "old", "3-away": "ann", "4-clash": "bob"}


def test_a_repository_shows_both_branches_with_who_committed_and_when(duo, page, browser):
    commit = (
        "GIT_COMMITTER_DATE={0}-06-15T12:00Z git -c user.name=a -c user.email=a@example.org commit --allow-empty -m {0}"
    )
    run("sh", "-c", f"git init -b main; {commit.format(2020)}", cwd=duo.here)
    clash(duo, commit.format(2021), commit.format(2022))
    browser.open(page.url, "conflicts")
    browser.wait_for_texts(".side h3", ["Committed on ann", "Committed on bob"])
    first, second = browser.texts(".side p")
    assert re.match(r"main · .*2021", first)
    assert re.match(r"main\.conflict-bob-\w+ · .*2022", second)
    choose(browser, "Leave it as it is")
    browser.find(".empty", "There are no conflicts")


def test_an_automatic_merge_is_listed_and_turned_back_into_both_sides(duo, page, browser):
    merge(duo.ann, duo.bob, path := f"{duo.here.name}/plan")
    browser.open(page.url, "conflicts")
    browser.click(".merge summary", path)
    browser.wait_for_texts(".merge .side h3", ["From ann", "From bob"])
    browser.click("button", "Turn back into both sides")
    browser.click("dialog button:enabled", "Turn back")
    browser.find(".side h3", "Copy from bob")
    duo.settle()
    assert untagged(duo.there) == {"plan": ANNS, "plan.conflict-bob": BOBS}
    choose(browser, "Keep both")
    browser.find(".empty", "There are no conflicts")
    assert untagged(duo.here) == {"plan": ANNS, "plan.conflict-bob": BOBS}
