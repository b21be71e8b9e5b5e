"""Which numeric features may move the prediction only one way.

Whether a constraint helps or harms depends on the table, so it is measured: small global models
are fitted with and without it, and compared on rows that they did not see.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from hotset_core.batch import Rows
from hotset_core.errors import InvalidArgumentError, quoted
from hotset_core.schema import Feature
from hotset_offline.training.dataset import Dataset
from hotset_offline.training.effects import curve, usual_values
from hotset_offline.training.fitting import Constraint, Sample, TreeSettings, fit, row_weights
from hotset_offline.training.pool import TrainingPool
from hotset_offline.training.regressor import Regressor
from hotset_offline.training.report import Direction

_MAX_COST = 0.0075
"""A small model understates what a constraint costs, so this leaves room under 1%."""
_COSTLY = 0.01

_MAX_CANDIDATES = 6
_MAX_ROWS = 24_000
_FITTED_SHARE = 0.6
_FLATTER = 0.6
_CURVE_ROWS = 100
_ONE_WAY_SHARE = 0.8
"""Of all that a curve rises and falls, its two ends must differ by this share."""
_SMALLEST_EFFECT = 0.25
"""They must also differ by this share of the typical error."""


def asked_signs(
    features: Sequence[Feature],
    increasing: Sequence[str],
    decreasing: Sequence[str],
    find: Callable[[str], str],
) -> dict[str, int]:
    """1 or -1 for each column that was named. `find` gives a name as the table spells it."""
    numbers = {f.name for f in features if f.kind == "number" and not f.column}
    signs: dict[str, int] = {}
    for flag, sign, names in (("--increasing", 1, increasing), ("--decreasing", -1, decreasing)):
        for name in map(find, names):
            if name not in numbers:
                raise InvalidArgumentError(
                    f"{flag} names {quoted(name)}, which is not learned as a number; the numeric "
                    f"features are: {', '.join(sorted(numbers)) or 'none'}"
                )
            if signs.setdefault(name, sign) != sign:
                raise InvalidArgumentError(f"{quoted(name)} is in --increasing and --decreasing")
    return signs


def choose_directions(
    dataset: Dataset,
    rows: Rows,
    asked: Mapping[str, int],
    pool: TrainingPool,
    seed: int,
    *,
    search: bool,
) -> tuple[dict[str, Constraint], list[Direction]]:
    """The constraints asked for and, if `search`, those that are cheap; and an account of each."""
    if not (asked or search):
        return {}, []
    trial = _Trial(dataset, rows, seed, pool.checkpoint)
    signs = (trial.one_way_features() if search else {}) | dict(asked)
    alone = pool.map(lambda name: trial.cheapest(name, signs[name]), signs)
    costs, constraints = {}, {}
    for name, (cost, constraint) in zip(signs, alone, strict=True):
        costs[name], constraints[name] = cost, constraint

    # Cheapest first. Each is judged against the best model so far, so that what one constraint
    # gains does not pay for another.
    chosen: dict[str, Constraint] = {}
    best = 0.0
    for name in sorted(signs.keys() - asked.keys(), key=lambda name: (costs[name], name)):
        if chosen and costs[name] < _MAX_COST:
            costs[name] = trial.cost(chosen | {name: constraints[name]}) - best
        if costs[name] < _MAX_COST:
            chosen[name] = constraints[name]
            best += min(costs[name], 0)
    chosen |= {name: constraints[name] for name in asked}
    return chosen, [
        Direction(
            name,
            "increasing" if sign > 0 else "decreasing",
            constrained=name in chosen,
            asked=name in asked,
            cost=costs[name],
        )
        for name, sign in signs.items()
    ]


class _Trial:
    """A small unconstrained global model, and the rows to compare constrained ones with it on."""

    def __init__(
        self, dataset: Dataset, rows: Rows, seed: int, on_tree: Callable[[], None]
    ) -> None:
        self._features, self._seed, self._on_tree = dataset.features, seed, on_tree
        random = np.random.default_rng([seed, 1])
        _, first = np.unique(dataset.distinct()[rows], return_index=True)
        rows = random.permutation(rows[first])
        count = min(int(_FITTED_SHARE * len(rows)), _MAX_ROWS)
        self._fitted, self._tested = (
            Sample(dataset.matrix[part], dataset.target[part], dataset.logarithmic)
            for part in (rows[:count], rows[count : count + _MAX_ROWS])
        )
        self._free = self._fit({})
        expected = self._free.predict(self._tested.matrix)
        self._weights = row_weights(expected) if dataset.logarithmic else None
        self._free_error = self._error(self._free)

    def one_way_features(self) -> dict[str, int]:
        """The sign of each feature whose mean curve runs one way, the largest effects first."""
        matrix, rises = self._fitted.matrix, {}
        for column, feature in enumerate(self._features):
            values = usual_values(matrix[:, column], 9, tail=0.05)
            if feature.kind == "number" and not feature.column and len(values) > 1:
                steps = np.diff(curve(self._free, matrix[:_CURVE_ROWS], column, values))
                least = max(
                    _ONE_WAY_SHARE * np.abs(steps).sum(), _SMALLEST_EFFECT * self._free_error
                )
                if abs(steps.sum()) > least:
                    rises[feature.name] = steps.sum()
        largest = sorted(rises, key=lambda name: -abs(rises[name]))[:_MAX_CANDIDATES]
        return {name: 1 if rises[name] > 0 else -1 for name in largest}

    def cheapest(self, name: str, sign: int) -> tuple[float, Constraint]:
        """A flatter trend unless that is costly, as it is when all rows have the same slope.

        The whole trend may win a trial by chance, and then costs more on the full table.
        """
        flatter, whole = Constraint(sign, _FLATTER), Constraint(sign)
        if (cost := self.cost({name: flatter})) < _COSTLY:
            return cost, flatter
        return min((cost, flatter), (self.cost({name: whole}), whole))

    def cost(self, constraints: Mapping[str, Constraint]) -> float:
        return self._error(self._fit(constraints)) / self._free_error - 1

    def _fit(self, constraints: Mapping[str, Constraint]) -> Regressor:
        # Every split sees every feature, so that two fits differ by their constraints alone.
        rows = len(self._fitted.target)
        leaves, leaf_rows = np.clip(rows**0.5 / 4, 4, 40), np.clip(rows / 20, 2, 10)
        trees = int(min(20 + rows**0.5, 100))
        settings = TreeSettings(trees, int(leaves), int(leaf_rows), 0.3, huber_width=2.0)
        return fit(
            self._fitted,
            self._features,
            settings,
            self._seed,
            self._on_tree,
            constraints=constraints,
        )

    def _error(self, model: Regressor) -> float:
        errors = np.abs(self._tested.target - model.predict(self._tested.matrix))
        return max(float(np.average(errors, weights=self._weights)), 1e-12)
