# Link, IPv4, UDP and TCP headers. Every length is checked before the bytes behind it are read.

from libc.stdint cimport uint8_t, uint16_t, uint32_t

from pitfeed.capture.frames.frame cimport DAMAGED, FRAGMENT, OTHER, TCP, UDP, Frame, be16, be32

cdef enum Link:
    UNKNOWN_LINK
    ETHERNET
    LINUX_COOKED
    LINUX_COOKED_2
    RAW_IP
    LOOPBACK


cdef inline Link link_of(uint32_t link_type) noexcept:
    if link_type == 1:
        return ETHERNET
    if link_type == 113:
        return LINUX_COOKED
    if link_type == 276:
        return LINUX_COOKED_2
    if link_type in (12, 14, 101, 228):
        return RAW_IP
    if link_type in (0, 108):
        return LOOPBACK
    return UNKNOWN_LINK


cdef inline void dissect(
    Frame* frame, Link link, const uint8_t* p, uint32_t size, bint snapped
) noexcept:
    cdef uint32_t at = 0
    cdef uint16_t ether_type = 0x0800
    frame.kind = OTHER
    frame.snapped = snapped
    if size < 28:
        return
    if link == ETHERNET:
        ether_type, at = be16(p + 12), 14
    elif link == LINUX_COOKED:
        ether_type, at = be16(p + 14), 16
    elif link == LINUX_COOKED_2:
        ether_type, at = be16(p), 20
    elif link == LOOPBACK:
        at = 4  # An address family in the writer's byte order. The IP version says as much.
    elif link != RAW_IP:
        frame.snapped = False
        return
    while ether_type != 0x0800:
        if ether_type not in (0x8100, 0x88A8, 0x9100):  # VLAN tags.
            frame.snapped = False
            return
        if at + 4 > size:
            return
        ether_type = be16(p + at + 2)
        at += 4
    if at + 28 <= size:
        dissect_ip(frame, p + at, size - at, snapped)


cdef inline void dissect_ip(Frame* frame, const uint8_t* ip, uint32_t size, bint snapped) noexcept:
    """`size` is at least 28."""
    cdef uint32_t at = (ip[0] & 15) * 4, total = be16(ip + 2), start, end
    cdef bint udp = ip[9] == 17
    frame.snapped = False
    if ip[0] >> 4 != 4 or not (udp or ip[9] == 6):
        return
    if be16(ip + 6) & 0x3FFF:
        frame.kind = FRAGMENT
        return
    if at < 20 or at + (8 if udp else 20) > size:
        frame.kind = OTHER if snapped else DAMAGED
        frame.snapped = snapped
        return
    if total == 0:
        total = size  # Segmentation offload leaves it for the card to fill in.
    if udp:
        # The UDP length decides, because padding or a hardware trailer may follow.
        start, end = at + 8, at + be16(ip + at + 4)
    else:
        start, end = at + (ip[at + 12] >> 4) * 4, total
        frame.source = be32(ip + 12)
        frame.source_port = be16(ip + at)
        frame.tcp_seq = be32(ip + at + 4)
        frame.tcp_flags = ip[at + 13]
    if end > size and snapped:
        frame.snapped = True
        end = size
        if start > end:
            start = end
    if start > end or end > size:
        frame.kind = DAMAGED
        return
    frame.kind = UDP if udp else TCP
    frame.address = be32(ip + 16)
    frame.port = be16(ip + at + 2)
    frame.data = ip + start
    frame.length = end - start
