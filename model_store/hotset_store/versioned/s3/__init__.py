"""A store in S3: the client, its errors and retries, and a server's copies on disk."""
