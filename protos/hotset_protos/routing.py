"""The headers by which a sharding proxy keeps each model on one replica."""

from zlib import crc32

SHARD_HEADER = "hotset-shard"
"""Sent by clients, and hashed by the proxy."""

PROXY_HEADER = "hotset-sharded"
"""Added by the proxy, so that the server can tell clients to split their batches."""

# Hashing shards, not segments, bounds the calls that one mixed batch becomes.
SHARDS = 1024


def shard_of(key: str) -> int:
    """The shard of a normalised segment key."""
    return crc32(key.encode()) % SHARDS
