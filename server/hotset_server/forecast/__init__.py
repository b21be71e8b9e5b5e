"""Running a trained forecaster: which segments are about to be asked for, with NumPy alone."""
