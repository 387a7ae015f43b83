"""The last state of a deleted path is found, wherever in the history it is."""

from oceanfs.commands.history.last_state import last_state
from oceanfs.volume.records import Records


def content_in(last, below=b""):
    records = Records(last.tree)
    return records[records.find(below, last.ino)].content.inline


async def test_a_file_is_found_as_it_last_was_under_its_directorys_old_name(voter):
    for data in (b"first", b"last"):
        voter.save_as_editor("old/plan", data)
        await voter.commit()
    version = voter.ledger.tip.number
    voter.unlink("old/plan")
    await voter.commit()
    voter.rename("old", "new")
    await voter.commit()
    for path in (b"new/plan", b"old/plan"):
        last = await last_state(voter.device, path)
        assert (last.path, last.version, last.when) == (b"old/plan", version, str(version))
        assert (content_in(last), last.deleted_by.devices, last.moved_to) == (b"last", ("solo",), None)
    assert (await last_state(voter.device, b"old")).moved_to == b"new"
    assert await last_state(voter.device, b"new") is await last_state(voter.device, b"never") is None


async def test_a_directory_that_took_several_versions_to_delete_is_found_whole(voter):
    for name in "abc":
        voter.put(f"tree/{name}", name.encode())
    await voter.commit()
    for name in "ab":
        voter.unlink(f"tree/{name}")
        await voter.commit()
        voter.put("elsewhere", name.encode())
        await voter.commit()
    voter.remove_tree("tree")
    await voter.commit()
    last = await last_state(voter.device, b"tree")
    assert [content_in(last, name) for name in (b"a", b"b", b"c")] == [b"a", b"b", b"c"]


async def test_a_file_that_came_and_went_without_a_commit_is_found(voter):
    voter.put("draft", b"unsent")
    voter.workspace.publisher.publish()
    voter.unlink("draft")
    last = await last_state(voter.device, b"draft")
    assert (last.version, content_in(last)) == (None, b"unsent")
    assert voter.workspace.state_at(last.when).tree.root == last.tree.root
