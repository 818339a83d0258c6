"""Text that lists the entries of a sparse matrix."""
