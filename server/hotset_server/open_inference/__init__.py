"""The Open Inference Protocol's meaning, which its gRPC and REST forms share."""
