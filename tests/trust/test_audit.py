"""Voters do not redo merges, so an update's author does."""

from tests.devices import Fleet, apart, settle, wait_for
from tests.trees import texts
from tests.trust.liar import able_to_lie, lying


def test_an_author_notices_a_merge_that_left_its_work_out_and_keeps_the_work(fleet: Fleet) -> None:
    with able_to_lie(fleet.device("liam").init()) as liam:
        liam.mount()
        bob = fleet.invited(liam, "bob", voter=False).mount()
        settle(liam, bob)
        with lying(liam, "false_merges"):
            with apart(bob):
                (liam.root / "first").write_text("liam's")
                liam.sync()
                (bob.root / "second").write_text("bob's")
                bob.client.last_update()
            wait_for(lambda: any("liam did not merge" in each for each in bob.status().warnings), "a warning")
        assert texts(bob.root / ".snapshots" / bob.client.snapshots()[0].name)["second"] == "bob's"
