"""The last good copy of each downloaded list.

Format 1: `NAME.list` holds the bytes as they were served, and `NAME.json` a `Receipt`.
"""

import hashlib
import os

from namesieve.system import stored


class Receipt(stored.Stored, frozen=True):
    checked: float = 0.0  # Unix time of the last good reply
    etag: str | None = None
    last_modified: str | None = None  # each has a character for each byte of its header


class Copy:
    """Where a URL's list and receipt are kept. Their names do not show the URL."""

    def __init__(self, state_dir: str, url: str) -> None:
        name = hashlib.sha256(ascii(url).encode()).hexdigest()[:24]
        self.folder = os.path.join(state_dir, "lists")
        self.path = os.path.join(self.folder, name + ".list")
        self._receipt_path = os.path.join(self.folder, name + ".json")

    def receipt(self) -> Receipt:
        """Without a sound one the list is simply fetched anew."""
        try:
            with open(self._receipt_path, "rb") as file:
                receipt = stored.decode(file.read(), Receipt)
        except (OSError, ValueError):
            return Receipt()
        return receipt if os.path.exists(self.path) else Receipt()

    def keep_receipt(self, receipt: Receipt) -> None:
        stored.save(self._receipt_path, receipt)
