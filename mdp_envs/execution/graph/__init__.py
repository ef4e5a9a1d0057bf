"""The expression graph that a trace records, and its evaluation on numbers and on arrays."""
