"""Charts, tables and styles for the self-contained HTML pages of `train` and `tune`."""
