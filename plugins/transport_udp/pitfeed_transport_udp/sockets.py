"""Opening a feed's socket. What differs between Linux and the BSDs is here."""

import fcntl
import socket
import struct
import sys
from ipaddress import IPv4Address

from pitfeed import InputError
from pitfeed_transport_udp.options import Endpoint

LINUX = sys.platform == "linux"

# Python's socket module lacks these.
_IP_MULTICAST_ALL, _MCAST_JOIN_SOURCE_GROUP, _SO_MEMINFO = 49, 46, 55  # Linux only.
_IP_ADD_SOURCE_MEMBERSHIP = 39 if LINUX else 70
_SIOCGIFADDR = 0xC0206921  # BSD only.
_MEMINFO = struct.Struct("32xI")  # Its ninth number counts drops.


def open_socket(endpoint: Endpoint, buffer_bytes: int) -> socket.socket:
    """Bound, but not yet a member of its group. Raises `OSError`."""
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        _enlarge_buffer(sock, buffer_bytes)
        if endpoint.multicast:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if LINUX:
                # Or it would get the group from every interface on which any process joined it.
                sock.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
        # Binding to the group keeps apart the groups that share a port.
        sock.bind((endpoint.address, endpoint.port))
    except BaseException:
        sock.close()
        raise
    return sock


def join(sock: socket.socket, endpoint: Endpoint) -> None:
    if not endpoint.multicast:
        return
    group = socket.inet_aton(endpoint.address)
    address, index = find_interface(endpoint.interface)
    if not endpoint.sources:
        request = group + address + (struct.pack("i", index) if LINUX else b"")
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
    for source in map(socket.inet_aton, endpoint.sources):
        if index:
            request = struct.pack("I0P", index) + _storage(group) + _storage(source)
            sock.setsockopt(socket.IPPROTO_IP, _MCAST_JOIN_SOURCE_GROUP, request)
        else:
            request = group + (address + source if LINUX else source + address)
            sock.setsockopt(socket.IPPROTO_IP, _IP_ADD_SOURCE_MEMBERSHIP, request)


def find_interface(interface: str | None) -> tuple[bytes, int]:
    """An address or an index. On Linux a name gives the index, since it may have no address."""
    try:
        return IPv4Address(interface or 0).packed, 0
    except ValueError:
        pass
    indexes = {name: index for index, name in socket.if_nameindex()}
    if interface not in indexes:
        raise InputError(f"there is no interface {interface}: this host has {', '.join(indexes)}")
    if LINUX:
        return bytes(4), indexes[interface]
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        return fcntl.ioctl(sock, _SIOCGIFADDR, interface.encode().ljust(32, b"\0"))[20:24], 0


def buffer_bytes(sock: socket.socket) -> int:
    """What was granted. Linux reports double, to cover its bookkeeping."""
    return sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // (2 if LINUX else 1)


def kernel_drops(sock: socket.socket) -> int:
    """Datagrams that found the socket's queue full; 0 where the system does not tell."""
    if not LINUX:
        return 0
    try:
        return int(_MEMINFO.unpack(sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))[0])
    except (OSError, struct.error):
        return 0


def has_data(sock: socket.socket) -> bool:
    try:
        sock.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)
    except BlockingIOError:
        return False
    return True


def _enlarge_buffer(sock: socket.socket, size: int) -> None:
    # Linux caps the size without a word; the BSDs refuse it.
    while size >= 4096:
        try:
            return sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, size)
        except OSError:
            size //= 2
    return None


def _storage(address: bytes) -> bytes:
    """A `sockaddr_storage` as Linux lays it out."""
    return struct.pack("H2x4s120x", socket.AF_INET, address)
