"""Which folders have one page and one WebDAV server between them."""

from pathlib import Path

from oceanfs.statedir.folder_list import LocalFolder, top_folders


def folders_with(top: Path) -> list[LocalFolder]:
    """Lists the top folders of this one's group. The named ones are a group, and any other is alone."""
    named = top_folders()
    if any(each.state == top for each in named):
        return named
    return [each for each in top_folders([top]) if each.state == top]
