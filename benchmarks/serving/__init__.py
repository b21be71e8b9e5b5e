"""Hotset beside its peers, over real sockets: `python -m benchmarks.serving`."""
