"""Speed, measured against a peer."""
