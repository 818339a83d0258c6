/* The kernel in one precision: REAL, with WHOLE the integer of the same size. */

#include "vectors.h"

#include "tile.h"

#include "products.h"

#include "scratch.h"

#include "listed.h"

#include "sweep.h"

#include "blocks.h"

#include "long.h"

#include "tall.h"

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
