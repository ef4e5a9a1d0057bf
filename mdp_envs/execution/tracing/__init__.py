"""The proxies that record what is done with a value, and the trace that they write to."""
