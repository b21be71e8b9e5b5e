"""The objectives of LightGBM, XGBoost and CatBoost that give something other than a quantity."""

from hotset_core.errors import InvalidArgumentError, quoted

_PREFIXES = {
    "classifier": (
        *("binary", "multiclass", "multi:"),
        *("Logloss", "CrossEntropy", "MultiClass", "MultiLogloss", "MultiCrossEntropy", "Focal"),
    ),
    "ranker": (
        *("lambdarank", "rank_xendcg", "rank:"),
        *("Pair", "YetiRank", "Query", "LambdaMart", "Stochastic", "GroupQuantile"),
    ),
}


def refuse_objective(objective: str) -> None:
    """Raises InvalidArgumentError for a classifier's or a ranker's."""
    for kind, prefixes in _PREFIXES.items():
        if objective.startswith(prefixes):
            name = quoted(objective.partition(" ")[0])
            raise InvalidArgumentError(
                f"it holds a {kind} (its objective is {name}); Hotset serves regressors"
            )
