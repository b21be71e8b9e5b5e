"""Training and judging forecasters. The server's side of them is `hotset_server.forecast`."""
