/* The kernel in one precision: REAL, with WHOLE the integer of the same size. */

#include "vectors.h"

#include "tile.h"

#include "sweep.h"

#undef REAL
#undef WHOLE
#undef vector
#undef lanes
#undef LANES
#undef AT
#undef condition
#undef AT_MOST
#undef KEEP
