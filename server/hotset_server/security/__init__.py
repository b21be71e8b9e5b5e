"""Who may call the server, and how calls are kept private. Both listeners share it."""
