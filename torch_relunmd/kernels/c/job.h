/* What Python hands to the kernel. native.py mirrors these structs field for field. */
#ifndef NMD_JOB_H
#define NMD_JOB_H

#include <stdint.h>

/* Raise this, here and in native.py, whenever a struct or an exported function changes. */
#define NMD_INTERFACE 1

/* A strided matrix; data is NULL where the caller has none. Strides count elements. */
typedef struct {
    void *data;
    int64_t rows, columns, row_stride, column_stride;
} View;

typedef struct {
    const int64_t *row_starts;
    const int32_t *columns;
    const void *values;
} Rows;

/* GOMP_parallel of the OpenMP runtime that torch has loaded, so that both share one pool. */
typedef void (*Parallel)(void (*body)(void *), void *data, unsigned threads, unsigned flags);

typedef struct {
    Parallel parallel; /* NULL: start threads of our own */
    int64_t threads, instructions, is_double;
} Machine;

typedef struct {
    Rows nonzeros, listed;
    int64_t lists_known; /* whether `listed` holds the known entries or the unknown ones */
    int64_t upper;       /* whether only entries above the diagonal count */
} Entries;

typedef struct {
    View W, H, right, left;
    void *E_right; /* m × right.columns, contiguous */
    void *left_E;  /* its transpose: n × left.rows, contiguous */
    int64_t pattern; /* whether to use 1 for every nonzero of E */
    double offset, leak;
    double latent_loss, true_loss, total; /* results */
} Pass;

/* A stack of small matrices. All three arrays are contiguous. */
typedef struct {
    void *blocks;        /* count × rank × rank */
    void *rows, *result; /* count × rank; unused when inverting */
    int64_t count, rank;
} Blocks;

#endif
