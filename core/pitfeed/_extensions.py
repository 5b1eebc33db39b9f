"""Refuses to run a checkout whose compiled extensions are missing or older than their sources."""

import zlib
from pathlib import Path

STAMP = ".extensions-digest"


def digest(checkout: Path) -> str:
    value = 0
    for folder in ("core", "plugins"):
        for source in sorted((checkout / folder).rglob("*.p[xy][dx]")):
            value = zlib.crc32(source.read_bytes(), value)
    return f"{value:08x}"


def stamp(checkout: Path) -> None:
    (checkout / STAMP).write_text(digest(checkout))


def check(package: Path) -> None:
    checkout = package.parent.parent
    if package.parent.name != "core" or not (checkout / "setup.py").exists():
        return  # An installed wheel cannot be out of step with itself.
    recorded = checkout / STAMP
    if not recorded.exists() or recorded.read_text() != digest(checkout):
        raise ImportError(
            f"pitfeed's compiled extensions are missing or stale: run `make build` in {checkout}"
        )
