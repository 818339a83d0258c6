"""General linear algebra, at the precision and in the memory that a fit needs."""

from .batched_inverse import invert_each, invert_triangles, outer_triangles, unit_triangle
from .factors import entry_sum, inverse_gram, sharded_qr, squared_norm, whitening
from .memory import check_dense_fits, keep_freed_memory, new_vector
from .operators import SPARE_VECTORS, Operator, Sparse, subspace_iteration
from .portable import as_float64, capable_device, eigh, on_capable_device, qr, svd
from .precision import exact_arithmetic, widened, without_autocast
from .readings import Reading
from .thin_products import gram, thin_product
from .vector_sums import dot, dots

__all__ = [
    "SPARE_VECTORS",
    "Operator",
    "Reading",
    "Sparse",
    "as_float64",
    "capable_device",
    "check_dense_fits",
    "dot",
    "dots",
    "eigh",
    "entry_sum",
    "exact_arithmetic",
    "gram",
    "inverse_gram",
    "invert_each",
    "invert_triangles",
    "keep_freed_memory",
    "new_vector",
    "on_capable_device",
    "outer_triangles",
    "qr",
    "sharded_qr",
    "squared_norm",
    "subspace_iteration",
    "svd",
    "thin_product",
    "unit_triangle",
    "whitening",
    "widened",
    "without_autocast",
]
