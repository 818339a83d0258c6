/* The kernel in one precision: REAL, with WHOLE the integer of the same size. */

#include "simd.h"

#include "residual/objective.h"

#include "residual/tile.h"

#include "residual/products.h"

#include "residual/scratch.h"

#include "residual/shortlist_pass.h"

#include "residual/residual_pass.h"

#include "linalg/batched_inverse.h"

#include "linalg/vector_sums.h"

#include "linalg/thin_products.h"

#include "lbfgs.h"

#include "attention/picking.h"

#include "attention/attend.h"

#undef REAL
#undef WHOLE
#undef vector
#undef lanes
#undef LANES
#undef AT
#undef condition
#undef COMPARE
#undef AT_MOST
#undef NONZERO
#undef KEEP
#undef PICK
