"""Writing, reading and checking the files that hold what a filter has learned."""
