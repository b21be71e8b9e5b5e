"""Turns fitted estimators into model files: packed where that is exact, joblib where not."""
