"""Recording traffic, replaying it, and choosing a policy and a budget from it."""
