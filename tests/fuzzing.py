"""What every fuzzer shares. `make fuzz` runs the test files that import from here."""

import os

_EDGES = (0, 1, 2, 9, 10, 11, 0x7F, 0x80, 0xFF, 0x100, 0x7FFF, 0xFFFF, 2**31 - 1, 2**31, 2**32 - 1)


def seeds(usual):
    """PITFEED_FUZZ_SEEDS asks for a longer run."""
    return range(int(os.environ.get("PITFEED_FUZZ_SEEDS", usual)))


def mangle(rng, data):
    """The bytes with one piece changed, cut out, doubled or put in."""
    start = rng.randrange(min(len(data), rng.choice([30, len(data)])))
    end = start + rng.choice([1, 1, 2, 8, 100])
    piece = data[start:end]
    noise = rng.randbytes(len(piece))
    other = rng.choice([noise, noise, b"", piece * 2, bytes(len(piece)), b"\xff\xff", b"\xfe\xca"])
    return data[:start] + other + data[end:]


def spoil(rng, data):
    """Cut short, mangled, or with a number at an edge of its range."""
    for _ in range(rng.choice((1, 1, 1, 2, 5))):
        if not data:
            break
        at, draw = rng.randrange(len(data)), rng.random()
        if draw < 0.2:
            data = data[:at]
        elif draw < 0.4:
            data = mangle(rng, data)
        else:
            width = rng.choice((1, 1, 2, 4, 8))
            top = 256**width
            number = rng.choice((*_EDGES, top // 2 - 1, top // 2, top - 1, rng.randrange(top)))
            piece = (number % top).to_bytes(width, rng.choice(("little", "little", "big")))
            data = (data[:at] + piece + data[at + width :])[: len(data)]
    return data
