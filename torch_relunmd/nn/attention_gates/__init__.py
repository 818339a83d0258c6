"""Read only those keys of a cache that a thin product picks."""
