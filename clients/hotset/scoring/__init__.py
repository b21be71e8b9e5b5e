"""Pricing whole files and data frames. `docs/scoring.md` describes what users see."""

from hotset.scoring.files import score_files
from hotset.scoring.segments import Segmenting
from hotset.scoring.summary import ScoreSummary

Summary = ScoreSummary
"""Its name in the first release, which programs may import."""

__all__ = ["ScoreSummary", "Segmenting", "Summary", "score_files"]
