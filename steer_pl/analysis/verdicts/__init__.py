"""Whether anything changed, what did, and whether the protocol drove it."""
