"""What a policy does to the time of a call, with real models in the order of real traces."""
