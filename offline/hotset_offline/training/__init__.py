"""Training one model for each segment of a table. `docs/training.md` describes the method."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hotset_offline.training.run import train

__all__ = ["train"]


def __getattr__(name: str) -> object:
    # Generating ads should not cost an import of LightGBM.
    if name != "train":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from hotset_offline.training.run import train

    return train
