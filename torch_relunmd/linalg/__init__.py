"""General linear algebra, at the precision and in the memory that a fit needs."""

from .batched_inverse import invert_each, multiply_each
from .memory import check_dense_fits, keep_freed_memory, new_vector
from .precision import exact_arithmetic, without_autocast
from .thin_products import gram, tall_times
from .vector_sums import added, combination, dots

__all__ = [
    "added",
    "check_dense_fits",
    "combination",
    "dots",
    "exact_arithmetic",
    "gram",
    "invert_each",
    "keep_freed_memory",
    "multiply_each",
    "new_vector",
    "tall_times",
    "without_autocast",
]
