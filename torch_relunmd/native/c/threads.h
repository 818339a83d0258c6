/* Run numbered parts of a job on several threads. The result depends on the number of parts,
 * never on which thread took which. */
#ifndef NMD_THREADS_H
#define NMD_THREADS_H

#include "job.h"

enum { MOST_PARTS = 256 };

typedef void (*Task)(void *context, int64_t part);

__attribute__((visibility("hidden"))) void run_parts(const Machine *machine, Task task, void *context,
                                                     int64_t parts);

#endif
