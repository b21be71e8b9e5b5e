"""The headers by which a sharding proxy keeps each model on one replica."""

from zlib import crc32

SHARD_HEADER = "hotset-shard"
"""Sent by clients, and hashed by the proxy."""

SEGMENT_HEADER = "hotset-segment"
"""For callers that would rather send a key. The proxy works out its shard."""

PROXY_HEADER = "hotset-sharded"
"""Added by the proxy, so that the server can tell clients to split their batches."""

REPLICA_HEADER = "hotset-replica"
"""Added to a reply by the proxy: the replica that answered."""

REPLICAS_HEADER = "hotset-replicas"
"""Added to a reply by the proxy, if it has a fixed list: how many replicas there should be."""

# Hashing shards, not segments, bounds the calls that one mixed batch becomes.
SHARDS = 1024


def shard_of(key: str) -> int:
    """The shard of a normalised segment key."""
    return crc32(key.encode()) % SHARDS
