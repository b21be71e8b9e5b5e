"""A cluster on generated models, under load and releases, while its parts are made to fail."""
