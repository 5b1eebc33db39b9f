import os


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
