"""The gRPC clients. They mirror each other, and share everything but the waiting."""
