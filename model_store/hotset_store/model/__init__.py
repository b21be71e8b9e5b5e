"""What every kind of model shares: its interface, its file's frame, and the encoding of inputs."""
