"""The samples of GNU Radio's ZeroMQ sinks. This end only ever connects."""

import re
from collections.abc import Generator
from contextlib import ExitStack
from typing import Any

from otsm_torch.errors import InputError
from otsm_torch.formats.pipes import IDLE_SECONDS

_ADDRESS = re.compile(r"(tcp|ipc)://.*", re.DOTALL)
_IDLE_MS = round(1000 * IDLE_SECONDS)
_WITH_TAGS = (b"\xf0\x5f\x01", b"\xf0\x5f\x02")  # how each message then starts


def is_address(source: object) -> bool:
    return isinstance(source, str) and bool(_ADDRESS.fullmatch(source))


class Connection:
    """To a PUB or a PUSH sink. An address does not say which it is, so both kinds of socket try."""

    def __init__(self, address: str) -> None:
        try:
            import zmq  # an extra
        except ImportError as error:
            raise InputError("A ZeroMQ address needs pyzmq. Install it with: pip install pyzmq") from error
        self._zmq, self._address, self.cannot_wait = zmq, address, False
        with ExitStack() as stack:
            context = zmq.Context()
            stack.callback(context.destroy, linger=0)
            self._sockets: list[Any] = [context.socket(kind) for kind in (zmq.SUB, zmq.PULL)]
            self._sockets[0].subscribe(b"")
            self._farewells = [socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) for socket in self._sockets]
            try:
                for socket in self._sockets:
                    socket.ipv6 = "[" in address
                    socket.connect(address)
            except zmq.ZMQError as error:
                raise InputError(
                    f"{address} cannot be connected to ({error.strerror}). Name the host and the port that the sink "
                    "listens on, as in tcp://127.0.0.1:5555."
                ) from error
            self._closing = stack.pop_all()

    def blocks(self) -> Generator[bytes, None, None]:
        """Until the sink goes away. A message may have a key before its samples."""
        with self._closing:
            while not (ready := self._zmq.zmq_poll([(s, self._zmq.POLLIN) for s in self._sockets], _IDLE_MS)):
                yield b""
            kind = self._sockets.index(socket := ready[0][0])
            self.cannot_wait, farewell, tagged = kind == 0, self._farewells[kind], True
            self._sockets[1 - kind].disconnect(self._address)
            while (has_message := socket.poll(_IDLE_MS)) or not farewell.poll(0):
                block = socket.recv_multipart()[-1] if has_message else b""
                if tagged := tagged and block.startswith(_WITH_TAGS):
                    raise InputError(f"{self._address} sends tags with its samples. Set the sink's Pass Tags to No.")
                yield block
