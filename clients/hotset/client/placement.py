"""What a client has seen of where the proxy sends each shard.

The proxy alone routes. But shards that it sends to the same replica can share a call, so a mixed
batch costs one call for each replica instead of one for each shard. Any replica can answer for
any segment, so a stale entry costs a cache miss and never a wrong price.
"""

import random
from collections.abc import Iterable
from contextlib import suppress

from hotset_core.errors import HotsetError
from hotset_core.keys import normalise_key
from hotset_protos.routing import shard_of


def routing_key(segment: str) -> str:
    with suppress(HotsetError):  # The server will say what is wrong with it, for its rows alone.
        return normalise_key(segment)
    return ""


class Placement:
    """Remembers which replica answers for each shard."""

    def __init__(self) -> None:
        self.sharded: bool | None = None
        """Whether there is a proxy; None until the server has been asked."""
        self._replicas: dict[int, str] = {}

    def note(self, shard: int | None, replica: str) -> None:
        if not replica:
            return
        self.sharded = True
        if shard is not None and self._replicas.setdefault(shard, replica) != replica:
            # A replica has come or gone, and other shards have moved too.
            self._replicas = {shard: replica}

    def group(self, keys: Iterable[str]) -> dict[int, list[str]]:
        """Groups of keys that may travel together, each under the shard to send for it."""
        if not self.sharded:
            together = list(keys)
            return {shard_of(together[0]): together} if together else {}
        replicas = self._replicas.copy()  # Other threads add to it.
        groups: dict[str | int, list[str]] = {}
        for key in keys:
            shard = shard_of(key)
            groups.setdefault(replicas.get(shard, shard), []).append(key)
        # At random, so that over a few calls a stale entry for any of its shards is found.
        return {shard_of(random.choice(group)): group for group in groups.values()}
