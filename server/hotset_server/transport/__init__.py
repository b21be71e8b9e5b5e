"""What every listener shares: addresses, admission control, limits and call metrics."""
