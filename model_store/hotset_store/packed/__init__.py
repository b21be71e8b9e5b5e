"""Models as flat arrays, and the kernel that scores them. See docs/packed-format.md."""
