"""The gRPC skin on the engine."""
