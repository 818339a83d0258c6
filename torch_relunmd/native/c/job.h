/* What Python hands to the kernel. native/structs.py mirrors these structs field for field. */
#ifndef NMD_JOB_H
#define NMD_JOB_H

#include <stdint.h>

/* Raise this, here and in native/loader.py, whenever a struct or an exported function changes. */
#define NMD_INTERFACE 11

/* A strided matrix; data is NULL where the caller has none. Strides count elements. */
typedef struct {
    void *data;
    int64_t rows, columns, row_stride, column_stride;
} View;

typedef struct {
    const int64_t *row_starts;
    const int32_t *columns;
    const void *values, *weights; /* weights may be NULL */
} Rows;

/* GOMP_parallel of the OpenMP runtime that torch has loaded, so that both share one pool. */
typedef void (*Parallel)(void (*body)(void *), void *data, unsigned threads, unsigned flags);

typedef struct {
    Parallel parallel; /* NULL: helpers of our own */
    int64_t threads, instructions, is_double;
    void *check;       /* a Python function, which long work calls in each pause */
    double next_pause; /* 0 at first */
    void *raised[3];   /* result: an exception from a pause, as PyErr_Fetch gives it */
} Machine;

enum { SQUARED, HUBER, KL, LOSSES };

typedef struct {
    int64_t is_signed, loss;
    double ceiling, knee, zero_weight; /* the first two are infinite where there is none */
} Objective;

typedef struct {
    Rows nonzeros, mask;
    int64_t lists_known; /* whether `mask` holds the known entries or the unknown ones */
    int64_t upper;       /* whether only entries above the diagonal count */
    Objective objective;
} Entries;

/* The entries where Θ may be above zero: some columns of each row, and whole rows and columns. */
typedef struct {
    int64_t *starts, *stops; /* each row's share of `columns`, which rise within it */
    int32_t *columns;
    uint8_t *whole_rows;          /* a flag for each row, or NULL */
    const int32_t *whole_columns; /* rising */
    const int64_t *row_order;     /* NULL, or the order in which to visit the rows */
    int64_t whole_column_count;
} Shortlist;

/* Fill a shortlist. A row is flagged as whole if much of it is positive, or room runs out.
 * d is nmd_byte_depth(); where that is 2, W holds each pair of bytes twice. */
typedef struct Screen {
    const void *W;              /* contiguous, its rows padded to a multiple of six */
    const void *H;              /* 64 columns at a time: rank × 64, or for bytes rank/d × 64 × d */
    const int32_t *row_offsets; /* NULL, unless the factors are bytes: then in place of `offset` */
    Shortlist list;
    int64_t rows, columns, rank;
    int64_t capacity; /* of list.columns */
    int64_t upper;    /* whether entries below the diagonal may be left out */
    double offset;
    /* NULL, or finer factors: an entry then stays only if it is positive in these too. Both have a
     * contiguous row of fine_rank, a multiple of eight, for each row and each column. */
    const float *fine_W, *fine_Ht;
    int64_t fine_rank;
    double fine_offset;
    /* NULL, or float factors with a column for each 64 of ours: where it is not positive, they are
     * not either. All factors are then in the list's row_order and in this column_order. */
    const struct Screen *bounds;
    const int64_t *column_order;
} Screen;

typedef struct {
    View W, H, right, left;
    const Shortlist *shortlist; /* NULL: visit every entry */
    void *E_right; /* m × right.columns, contiguous */
    void *left_E;  /* its transpose: n × left.rows, contiguous */
    int64_t pattern; /* whether E holds curvatures in place of slopes */
    double offset, leak;
    double sums[4]; /* results: the latent loss, the true loss, the total and the squared error */
} Pass;

/* A batch of small matrices. All three arrays are contiguous. */
typedef struct {
    void *matrices; /* count × rank × rank */
    /* Each a row of `rank` values for each matrix, or an upper triangle. Inverting reads triangles
     * from `rows`, unless that is NULL; outer_triangles writes them to `result`. */
    void *rows, *result;
    int64_t count, rank;
    double damping; /* when inverting */
} Batch;

/* One step of L-BFGS; optim/lbfgs/curvature.py has the same in plain torch, and says what is what.
 * A vector is W_rows + H_columns rows of `rank` values, and then the offset if it has one. */
typedef struct {
    void *S, *Y, *R_inverse, *diagonal, *gamma;
    int64_t capacity, seen, waiting, refit;
    int64_t W_rows, H_columns, rank, has_offset;
    void *blocks, *for_W, *for_H, *row_sizes; /* the preconditioner; some are NULL */
    void *x, *gradient, *next_x;
    void *before, *after; /* NULL, or the waiting y is yet to be made from these gradients and last_l2 */
    void (*add_up)(double *numbers, int64_t count); /* over all processes; NULL if there is one */
    double for_offset, l2, last_l2, least;
    double size, offset, half_slope; /* results: this process's share */
} Direction;

/* A B for a thin A (many rows, few columns) and a small B; if `transposed`, Aᵀ B for two thin. */
typedef struct {
    View A, B;
    void *result; /* contiguous */
    int64_t transposed;
} Product;

#endif
