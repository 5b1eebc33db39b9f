from typing import Any, ClassVar

from pitfeed.engine.decode.entries import Entries

class BookBuilder:
    """The book stage. The class itself is the built-in `books`; a plugin extends it."""

    Options: ClassVar[type[Any]]

    def __init__(self, options: Any = None) -> None: ...
    def apply(self, entries: Entries) -> None:
        """Apply one packet's entries and publish what they change."""

    def counters(self) -> dict[str, int]: ...
