"""From raw columns to what models learn from. `docs/files.md` states the rules."""
