/* Memory that is quick to use. */
#ifndef NMD_MEMORY_H
#define NMD_MEMORY_H

#include <stdint.h>
#ifdef __linux__
#include <sys/mman.h>
#endif

/* The first cache line that begins within a block, which needs 64 bytes to spare. */
static inline void *aligned(char *memory) { return memory + (-(uintptr_t)memory & 63); }

/* For a block that is about to be filled: faulting in small pages can cost more than the filling. */
static inline void prefer_huge_pages(void *memory, int64_t bytes) {
#ifdef MADV_HUGEPAGE
    const uintptr_t page = 1 << 21, first = ((uintptr_t)memory + page - 1) & -page;
    const uintptr_t end = ((uintptr_t)memory + bytes) & -page;
    if (first < end) madvise((void *)first, end - first, MADV_HUGEPAGE);
#endif
}

#endif
