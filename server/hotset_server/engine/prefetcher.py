"""Puts a forecaster to work: it sees the traffic, advises the policy and loads models ahead."""

from concurrent.futures import Executor

from hotset_server.engine.loader import Loaded
from hotset_server.engine.resident_models import ResidentModels
from hotset_server.forecast.forecaster import Forecaster
from hotset_server.forecast.live import Candidate, LiveForecast


class Prefetcher:
    """Connects a running forecast to the cache and the loader."""

    def __init__(self, residents: ResidentModels, forecaster_file: str) -> None:
        self.live = LiveForecast(Forecaster.load(forecaster_file))
        self._residents = residents
        residents.live_options["forecaster"] = self.live
        residents.observers.append(self.live.observe)
        residents.on_drop = self.live.dropped

    async def run(self, pool: Executor, prefetch: bool) -> None:
        cache, ledger = self._residents.cache, self._residents.ledger
        await self.live.run(cache, ledger, self._prefetch if prefetch else None, pool)

    async def _prefetch(self, candidate: Candidate) -> None:
        residents, key = self._residents, candidate.key

        def offer(key: str, loaded: Loaded) -> bool:
            return self.live.offer(
                residents.cache, key, loaded, loaded.cost, size=loaded.size, worth=candidate.worth
            )

        model_version = await residents.router.model_version(key)
        if model_version is None or key in residents.cache or key in residents.pending:
            return
        # A guess must not evict for the sake of its load's peak.
        if residents.ledger.has_room(model_version.footprint.peak):
            residents.release(await residents.load(key, offer))
