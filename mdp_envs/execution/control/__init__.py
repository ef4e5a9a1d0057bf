"""Following what a proxy cannot see: calls, look-ups, tests of identity, and loops."""
