"""The simulated TCP replay server."""

import re
import time
from collections import deque
from itertools import islice

from pitfeed.sbe import MESSAGE_HEADER, PACKET_HEADER, encode_packet
from pitfeed.simulator.tcp_server import SECOND, Clock, Conversation

MAX_PACKETS = 2000
MAX_AGE_NS = 24 * 3600 * SECOND
MAX_KEPT = 200_000
TIMEOUT_NS = 5 * SECOND
_MAX_REQUEST_BYTES = 4096
_RECOVERY_SCHEMA_ID = 9
_MSG_TYPE, _USERNAME, _PASSWORD, _MD_REQ_ID = "35", "553", "554", "262"
_APPL_ID, _APPL_BEG_SEQ_NUM, _APPL_END_SEQ_NUM = "1180", "1182", "1183"
_MESSAGE = re.compile(rb"(9=(\d{1,4})\x01(.*?\x01))10=(\d{3})\x01", re.DOTALL)


class ReplayServer:
    """Keeps one channel's last 200,000 packets, and replays those of the last 24 hours.

    With `old_admin` it logs on and out with templates 15 and 16, as CME did until 2024.
    """

    def __init__(
        self,
        channel: int,
        *,
        user: str = "CME",
        password: str = "CME",
        old_admin: bool = False,
        clock: Clock = time,
    ) -> None:
        self.channel = channel
        self.old_admin = old_admin
        self.clock = clock
        self.refusal: str | None = None
        """Set it to refuse every request, with this text."""
        self.heartbeats = False
        """Set it to send a heartbeat of the connection's own before each replayed packet."""
        self.requests: deque[tuple[int, int]] = deque(maxlen=1000)
        """The first and last packet of the latest requests."""
        self.now = 0
        """The exchange's time: the SendingTime of the newest packet."""
        self._login = user, password
        self._packets: deque[bytes] = deque(maxlen=MAX_KEPT)
        self._last_seq = 0

    def record(self, packet: bytes) -> None:
        """Give it every incremental packet. When the numbers restart, it forgets the rest."""
        seq, self.now = PACKET_HEADER.unpack_from(packet)
        if seq != self._last_seq + 1:
            self._packets.clear()
        self._last_seq = seq
        self._packets.append(packet)

    def accept(self) -> Conversation:
        return _Replay(self)

    def admits(self, user: str | None, password: str | None) -> bool:
        return (user, password) == self._login

    def fetch(self, first: int, last: int) -> list[bytes] | str:
        """The packets, or why not."""
        self.requests.append((first, last))
        if self.refusal is not None:
            return self.refusal
        if last - first >= MAX_PACKETS:
            return f"Request exceeds {MAX_PACKETS} packets"
        if not self._last_seq - len(self._packets) < first <= last <= self._last_seq:
            return "Requested packets are not available"
        newest_first = reversed(self._packets)
        packets = list(islice(newest_first, self._last_seq - last, self._last_seq - first + 1))
        if self.now - PACKET_HEADER.unpack_from(packets[-1])[1] > MAX_AGE_NS:
            return "Requested packets are more than 24 hours old"
        return packets[::-1]


class _Replay(Conversation):
    def __init__(self, server: ReplayServer) -> None:
        super().__init__()
        self._server = server
        self._inbox = b""
        self._logged_on = self._logged_out = False
        self._admin_seq = 0
        self._deadline = server.clock.monotonic_ns() + TIMEOUT_NS

    def receive(self, data: bytes) -> None:
        if self._logged_out:
            return
        self._inbox += data
        while not self._logged_out and (match := _MESSAGE.match(self._inbox)):
            self._inbox = self._inbox[match.end() :]
            summed, length, body, checksum = match.groups()
            if int(length) != len(body) or int(checksum) != sum(summed) % 256:
                self._log_out("Invalid BodyLength or CheckSum")
            else:
                pairs = (each.partition("=") for each in body.decode("latin-1").split("\x01"))
                self._on_message({tag: value for tag, _, value in pairs})
        garbled = not b"9=".startswith(self._inbox[:2]) or len(self._inbox) > _MAX_REQUEST_BYTES
        if garbled and not self._logged_out:
            self._log_out("Invalid message")

    def tick(self) -> None:
        late = self._server.clock.monotonic_ns() >= self._deadline
        if late and not self._logged_out:
            self._log_out("Timed out")
        self.closed = self._logged_out and (late or not self.outbox)

    def _on_message(self, tags: dict[str, str]) -> None:
        kind = tags.get(_MSG_TYPE)
        if kind == "A" and not self._logged_on:
            self._on_logon(tags)
        elif kind == "V" and self._logged_on:
            self._on_request(tags)
        else:
            self._log_out("Logout" if kind == "5" else "Unexpected message")

    def _on_logon(self, tags: dict[str, str]) -> None:
        if self._server.admits(tags.get(_USERNAME), tags.get(_PASSWORD)):
            self._logged_on = True
            self._send_admin(15, 408, bytes([30]))
        else:
            self._log_out("Invalid user name or password")

    def _on_request(self, tags: dict[str, str]) -> None:
        first, last = tags.get(_APPL_BEG_SEQ_NUM, ""), tags.get(_APPL_END_SEQ_NUM, "")
        if tags.get(_APPL_ID) != str(self._server.channel):
            self._log_out("Unknown channel")
        elif not (
            tags.get(_MD_REQ_ID) and re.fullmatch(r"[0-9]{1,10} [0-9]{1,10}", f"{first} {last}")
        ):
            self._log_out("Invalid request")
        elif isinstance(reply := self._server.fetch(int(first), int(last)), str):
            self._log_out(reply)
        else:
            for packet in reply:
                if self._server.heartbeats:
                    self._send_admin(12, 410, b"")
                self._send(packet)
            self._log_out("Request complete")

    def _log_out(self, text: str) -> None:
        self._logged_out = True
        self._send_admin(16, 409, text.encode()[:180].ljust(180, b"\0"))

    def _send_admin(self, old_id: int, new_id: int, block: bytes) -> None:
        ids = (old_id, 1, 9) if self._server.old_admin else (new_id, _RECOVERY_SCHEMA_ID, 0)
        header = MESSAGE_HEADER.pack(MESSAGE_HEADER.size + len(block), len(block), *ids)
        self._admin_seq += 1
        self._deadline = self._server.clock.monotonic_ns() + TIMEOUT_NS
        self._send(encode_packet(self._admin_seq, self._server.now + 1, [header + block]))

    def _send(self, packet: bytes) -> None:
        self.outbox += len(packet).to_bytes(2, "little") + packet
