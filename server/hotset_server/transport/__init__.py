"""What gRPC and HTTP share: connections, streams, admission control and call metrics."""
