"""Payloads of the real captures, found without the product's capture reader."""

import struct


def frames(path):
    data = path.read_bytes()
    if data[:4] == b"\x0a\x0d\x0d\x0a":
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from("<II", data, at)
            if kind == 6:
                (length,) = struct.unpack_from("<I", data, at + 20)
                yield data[at + 28 : at + 28 + length]
            at += size
    else:
        at = 24
        while at < len(data):
            (length,) = struct.unpack_from("<I", data, at + 8)
            yield data[at + 16 : at + 16 + length]
            at += 16 + length


def payloads(path):
    """Each UDP or TCP payload, but for those of the precision time protocol."""
    for frame in frames(path):
        frame = frame[16:] if frame[12:14] == b"\x81\x00" else frame[12:]
        if frame[:2] != b"\x08\x00":
            continue
        ip = frame[2:]
        segment = ip[(ip[0] & 15) * 4 : int.from_bytes(ip[2:4], "big")]
        if ip[9] == 17 and int.from_bytes(segment[2:4], "big") not in (319, 320):
            yield segment[8 : int.from_bytes(segment[4:6], "big")]
        elif ip[9] == 6:
            yield segment[(segment[12] >> 4) * 4 :]


def tcp_segment(cme, name):
    (payload,) = payloads(cme / "captures" / "single" / f"v12-{name}.pcap")
    return payload
