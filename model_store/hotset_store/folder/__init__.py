"""A plain folder of a team's own model files, served as it is."""
