"""Keys in order of a score that mostly rises."""

from collections.abc import Callable, Iterator
from heapq import heapify, heappop, heappush, heapreplace
from itertools import count
from typing import Any, Generic, TypeVar

from hotset_server.cache.context import Key

S = TypeVar("S", float, tuple[float, ...])

# A node is a list, as heapq compares those fastest. The ticket settles ties, oldest first.
_QUEUED_AT, _TICKET, _KEY, _SCORE = range(4)
_NODE_BYTES = 350


class Ranking(Generic[S]):
    """A lazy min-heap of keys: a raised score costs constant time until it nears the top.

    Given `rescore`, it need not be told of a rise at all: it asks when the key reaches the top.
    """

    def __init__(self, rescore: Callable[[Key], S] | None = None) -> None:
        self._rescore: Callable[[Key], S] | None = rescore
        self._nodes: dict[Key, list[Any]] = {}
        self._heap: list[list[Any]] = []
        self._visited: list[list[Any]] = []
        self._tickets = count()

    def __len__(self) -> int:
        return len(self._nodes)

    def __contains__(self, key: Key) -> bool:
        return key in self._nodes

    def __getitem__(self, key: Key) -> S:
        score: S = self._nodes[key][_SCORE]
        return score

    def __setitem__(self, key: Key, score: S) -> None:
        node = self._nodes.get(key)
        if node is not None and score >= node[_QUEUED_AT]:
            node[_SCORE] = score
            return
        node = self._nodes[key] = [score, next(self._tickets), key, score]
        heappush(self._heap, node)
        if len(self._heap) + len(self._visited) > 2 * len(self._nodes) + 16:
            self._heap, self._visited = list(self._nodes.values()), []
            heapify(self._heap)

    def __delitem__(self, key: Key) -> None:
        del self._nodes[key]

    @property
    def overhead_bytes(self) -> int:
        return _NODE_BYTES * (len(self._heap) + len(self._visited))

    def ascending(self) -> Iterator[tuple[Key, S]]:
        """Lowest first. Valid until the next call or change."""
        heap, nodes = self._heap, self._nodes
        while self._visited:
            heappush(heap, self._visited.pop())
        while heap:
            node = heap[0]
            if nodes.get(node[_KEY]) is not node:
                heappop(heap)
                continue
            if self._rescore is not None:
                node[_SCORE] = max(node[_SCORE], self._rescore(node[_KEY]))
            if node[_SCORE] != node[_QUEUED_AT]:
                node[_QUEUED_AT] = node[_SCORE]
                heapreplace(heap, node)
            else:
                yield node[_KEY], node[_SCORE]
                self._visited.append(heappop(heap))
