/* The kernel for one instruction set, in both precisions. The includer defines
 *   SET     a name for the instruction set
 *   TARGET  the function attribute that enables it
 *   BYTES   the size of a vector
 *   WIDE    how many vectors of BAND rows the registers hold */

#define REAL float
#define WHOLE int32_t
#include "precision.h"
#define REAL double
#define WHOLE int64_t
#include "precision.h"

#undef SET
#undef TARGET
#undef BYTES
#undef WIDE
