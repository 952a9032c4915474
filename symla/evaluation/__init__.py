"""Meta-testing: the protocol, its statistics and its pictures."""
