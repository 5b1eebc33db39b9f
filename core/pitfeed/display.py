"""Text and times as they are shown to people."""

from datetime import UTC, datetime


def printable(text: str) -> str:
    """With control characters spelled out, so that text from a feed cannot drive a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def moment(ts: int, digits: int = 3) -> str:
    """The UTC date and time."""
    seconds, ns = divmod(ts, 10**9)
    text = f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S}"
    return f"{text}.{ns:09}"[: len(text) + 1 + digits] if digits else text
