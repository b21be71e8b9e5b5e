"""Belady's rule (1966), for the simulator alone: evict the key that truly returns last.

Of the policies that keep every newcomer, none misses less when all sizes are equal.
"""

from hotset_server.cache.context import Context
from hotset_server.cache.policies.predicted import Predicted
from hotset_server.cache.predictors.noisy import Noisy


class Belady(Predicted):
    """The `belady` policy."""

    def __init__(self, context: Context) -> None:
        super().__init__(context, Noisy(context))
