"""The vocabulary that every other package shares: errors, keys, features, batches and sizes."""
