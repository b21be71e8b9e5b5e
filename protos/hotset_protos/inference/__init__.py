"""The Open Inference Protocol's messages, in a descriptor pool of their own."""
