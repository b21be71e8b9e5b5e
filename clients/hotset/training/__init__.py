"""Training one model for each segment of a table."""
