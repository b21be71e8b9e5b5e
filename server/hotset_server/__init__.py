"""The model server: a cache of models under a memory limit, and its transports."""
