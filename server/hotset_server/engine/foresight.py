"""Puts a forecaster to work: it sees the traffic, advises the policy and loads models ahead."""

from concurrent.futures import Executor

from hotset_server.engine.loader import Loaded
from hotset_server.engine.residency import Residency
from hotset_server.forecast.forecaster import Forecaster
from hotset_server.forecast.live import Candidate, LiveForecast


class Foresight:
    def __init__(self, residency: Residency, forecaster_file: str) -> None:
        self.live = LiveForecast(Forecaster.load(forecaster_file))
        self._residency = residency
        residency.live_options["forecaster"] = self.live
        residency.observers.append(self.live.observe)
        residency.on_drop = self.live.dropped

    async def run(self, pool: Executor, *, prefetch: bool) -> None:
        await self.live.run(self._residency.cache, self._prefetch if prefetch else None, pool)

    async def _prefetch(self, candidate: Candidate) -> None:
        residency, key = self._residency, candidate.key

        def offer(loaded: Loaded) -> bool:
            return self.live.offer(
                residency.cache, key, loaded, loaded.cost, size=loaded.size, worth=candidate.worth
            )

        release = await residency.router.release(key)
        if release is None or key in residency.cache or residency.is_loading(key):
            return
        # A guess must not evict for the sake of its load's peak.
        if residency.ledger.has_room(release.footprint.peak):
            residency.release(await residency.load(key, offer))
