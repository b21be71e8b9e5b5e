"""What a `History` does on every request. `native/counter.c` is the compiled form."""

import struct
from math import exp

from xxhash import xxh3_64_intdigest

from hotset_server.cache.context import Floats, Key
from hotset_server.cache.request_log import RequestLog


def fingerprint(key: Key) -> int:
    """64 bits that stand for the key, so that none is kept alive. Text's outlast the process."""
    if isinstance(key, str):
        return xxh3_64_intdigest(key.encode(errors="surrogatepass"))
    return xxh3_64_intdigest(hash(key).to_bytes(8, signed=True))


class RequestCounter:
    """Updates the rows of a history's table in place.

    `rows` maps fingerprints to rows. If it loses one, or the table grows, a new counter is needed.
    Each count shrinks by `exp(-decay)` with every request. `holds` is for the compiled sampler,
    which reaches the history through its counter.
    """

    def __init__(
        self,
        rows: dict[int, int],
        table: Floats,
        holds: memoryview,
        decays: Floats,
        burst: int,
        log: RequestLog | None,
        /,
    ) -> None:
        self._rows, self._table, self._burst, self._log = rows, table, burst, log
        self._decays: list[float] = decays.tolist()
        # For one row, struct takes half the time of NumPy.
        self._layout = struct.Struct(f"{table.shape[1]}d")
        self._bytes = table.reshape(-1).data

    def find(self, key: Key, /) -> int | None:
        return self._rows.get(fingerprint(key))

    def record(self, key: Key, now: int, /) -> int | None:
        """Count and log a request, and return the key's row. A key without one is left alone."""
        if (row := self.find(key)) is None:
            return None
        offset = row * self._layout.size
        *counts, _, last = self._layout.unpack_from(self._bytes, offset)
        gap = now - last
        counts = [n * exp(-decay * gap) + 1 for n, decay in zip(counts, self._decays)]  # noqa: B905
        if 0 < gap < self._burst:
            counts[-1] -= 1 - gap / self._burst
        self._layout.pack_into(self._bytes, offset, *counts, gap or 1, now)
        self.log(row, now)
        return row

    def log(self, row: int, now: int, /) -> None:
        """Log a request that is already counted in its row."""
        if self._log is not None:
            self._log.add(row, self._table[row], now)
