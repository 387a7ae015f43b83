"""Searches on a device that runs in the test's own process, and random histories to search in."""

from contextlib import suppress

from oceanfs.api.search import FindNames, SearchCoverage
from oceanfs.commands.history.finding import search_names
from oceanfs.history.spans import VersionSpan
from oceanfs.volume.inode import FsError


async def search(voter, request):
    found = []

    async def take(batch):
        found.extend(batch)

    return found, await search_names(voter.device, request, take)


async def find(voter, words, **options):
    found, coverage = await search(voter, FindNames(words, **options))
    assert coverage == SearchCoverage()
    return found


async def paths_found(voter, words, **options):
    return sorted(each.path for each in await find(voter, words, **options))


def drop(voter, numbers):
    voter.ledger.retain(voter.ledger.retained.without(VersionSpan(each, each + 1) for each in numbers))


async def make_history(voter, chance, versions):
    """Few names are used, so that they are often used again."""

    def path():
        directories = ["", *(each + "/" for each in voter.paths() if voter.stat(each).is_directory)]
        return chance.choice(directories) + chance.choice("abcdef")

    def existing():
        return chance.choice([*voter.paths(), "a"])

    def write(how):
        if not voter.layers.lookup(*voter.place(target := path())) or voter.stat(target).is_file:
            how(target, chance.randbytes(4))

    acts = [
        lambda: write(voter.put),
        lambda: write(voter.put),
        lambda: write(voter.save_as_editor),
        lambda: write(voter.save_with_backup),
        lambda: voter.mkdir(path()),
        lambda: voter.rename(existing(), path()),
        lambda: voter.rename(existing(), path()),
        lambda: voter.link(existing(), path()),
        lambda: voter.chmod(existing(), chance.choice([0o700, 0o755])),
        lambda: voter.remove_tree(existing()),
    ]
    for _ in range(versions):
        for _ in range(chance.randint(1, 3)):
            with suppress(FsError):
                chance.choice(acts)()
        await voter.commit()
