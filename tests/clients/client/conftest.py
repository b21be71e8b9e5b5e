import asyncio
from collections.abc import AsyncIterator

import pytest

from hotset import AsyncClient, Client


class Awaited:
    """An AsyncClient whose methods block, as Client's do."""

    def __init__(self, *args, **settings):
        self._runner, self._client = asyncio.Runner(), AsyncClient(*args, **settings)

    def __getattr__(self, name):
        async def call(*args, **options):
            result = getattr(self._client, name)(*args, **options)
            return [r async for r in result] if isinstance(result, AsyncIterator) else await result

        return lambda *args, **options: self._runner.run(call(*args, **options))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()
        self._runner.close()


@pytest.fixture(params=[Client, Awaited], ids=["blocking", "async"])
def connect(request):
    return request.param
