"""Serves a simulated TCP service on real sockets, in the caller's thread."""

import selectors
import socket
from abc import ABC, abstractmethod
from typing import Protocol, Self

from pitfeed.errors import InputError

SECOND = 10**9
MAX_CONNECTIONS = 64
_READ_BYTES = 64 * 1024


class Clock(Protocol):
    """The `time` module is one."""

    def monotonic_ns(self) -> int: ...
    def time_ns(self) -> int: ...


class Conversation(ABC):
    """The server's side of one connection. It does no I/O."""

    def __init__(self) -> None:
        self.outbox = bytearray()
        """Whoever carries these bytes to the client removes them."""
        self.closed = False
        """By either side. The connection ends once the outbox is empty."""

    @abstractmethod
    def receive(self, data: bytes) -> None: ...

    @abstractmethod
    def tick(self) -> None:
        """Fire the timers that are due."""


class Service(Protocol):
    def accept(self) -> Conversation: ...


class TcpServer:
    """Listens from the start. With port 0 the system picks one: see `port`."""

    def __init__(self, service: Service, host: str = "127.0.0.1", port: int = 0) -> None:
        self._service = service
        try:
            self._listener = socket.create_server((host, port))
        except OSError as error:
            raise InputError(f"cannot listen on {host}:{port}: {error.strerror}") from None
        self._listener.setblocking(False)
        self.host = host
        self.port: int = self._listener.getsockname()[1]
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._listener, selectors.EVENT_READ)
        self._conversations: dict[socket.socket, Conversation] = {}

    def poll(self, timeout_s: float = 0) -> None:
        """Accept, read, fire timers and write, waiting at most `timeout_s` for a client."""
        ready = {key.fileobj for key, _ in self._selector.select(timeout_s)}
        for connection, conversation in list(self._conversations.items()):
            try:
                alive = self._serve(connection, conversation, connection in ready)
            except BlockingIOError:
                alive = not conversation.closed
            except OSError:
                alive = False
            if not alive:
                self._drop(connection)
        if self._listener in ready:
            self._accept()

    def close(self) -> None:
        for connection in list(self._conversations):
            self._drop(connection)
        self._selector.close()
        self._listener.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _accept(self) -> None:
        try:
            connection, _ = self._listener.accept()
        except OSError:  # The client has given up already.
            return
        if len(self._conversations) >= MAX_CONNECTIONS:
            connection.close()
            return
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._selector.register(connection, selectors.EVENT_READ)
        self._conversations[connection] = self._service.accept()

    def _serve(self, connection: socket.socket, conversation: Conversation, readable: bool) -> bool:
        if readable:
            if not (data := connection.recv(_READ_BYTES)):
                return False
            if not conversation.closed:
                conversation.receive(data)
        if not conversation.closed:
            conversation.tick()
        if conversation.outbox:
            del conversation.outbox[: connection.send(conversation.outbox)]
        return bool(conversation.outbox) or not conversation.closed

    def _drop(self, connection: socket.socket) -> None:
        self._conversations.pop(connection).closed = True
        self._selector.unregister(connection)
        connection.close()
