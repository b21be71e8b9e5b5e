"""TLS for one connection, in small buffers. The event loop's own takes 256 KiB or more for each."""

import ssl
from contextlib import suppress

from hotset_core.sizes import KIB

NBYTES = 44 * KIB
"""What a session keeps resident after a large request, as measured."""

# OpenSSL's buffers grow to the most that was ever put in them at once.
_PIECE_BYTES = 16 * KIB


class TlsSession:
    """Turns the bytes of a socket into plain ones and back. The handshake happens in `decrypt`."""

    def __init__(self, context: ssl.SSLContext) -> None:
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._ssl = context.wrap_bio(self._incoming, self._outgoing, server_side=True)

    @property
    def certified(self) -> bool:
        """Whether the client showed a certificate, which the handshake has then verified."""
        return self._ssl.getpeercert(binary_form=True) is not None

    def decrypt(self, data: memoryview) -> bytes:
        """Raises SSLError if the session is over. Send `pending` after, in either case."""
        pieces = []
        for start in range(0, len(data), _PIECE_BYTES):
            self._incoming.write(data[start : start + _PIECE_BYTES])
            with suppress(ssl.SSLWantReadError):
                while piece := self._ssl.read(_PIECE_BYTES):
                    pieces.append(piece)
                raise ssl.SSLZeroReturnError
        return b"".join(pieces)

    def encrypt(self, data: bytes | memoryview) -> bytes:
        pieces = []
        for start in range(0, len(data), _PIECE_BYTES):
            self._ssl.write(data[start : start + _PIECE_BYTES])
            pieces.append(self.pending())
        return b"".join(pieces)

    def pending(self) -> bytes:
        """What TLS has to send of its own: the handshake, or an alert."""
        return self._outgoing.read()

    def close(self) -> bytes:
        with suppress(ssl.SSLError):
            self._ssl.unwrap()
        return self.pending()
