"""`hotset import`: publishing a team's own model files."""
