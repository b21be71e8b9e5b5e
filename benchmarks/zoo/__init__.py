"""Models written as people write them, and a check that Hotset misprices none."""
