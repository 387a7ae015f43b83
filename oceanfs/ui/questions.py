"""What the page may ask."""

from pathlib import Path

from oceanfs.api.client import Client
from oceanfs.errors import Invalid
from oceanfs.ui.access import Access


class Questions:
    def __init__(self, state: Path, access: Access) -> None:
        self._client, self._access = Client(state), access

    def answer(self, name: str, arguments: object) -> object:
        if name != "status":
            raise Invalid("The page has no such question; load it again.")
        return self._client.status()
