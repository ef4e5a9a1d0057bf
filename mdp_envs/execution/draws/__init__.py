"""Running a function once for every outcome of its random draws."""
