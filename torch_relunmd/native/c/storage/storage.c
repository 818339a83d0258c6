/* Read a packed matrix's coded values and gaps, and multiply by them. docs/format.md has the
 * layout. The bytes may come from a file, so every read is kept inside its array. */

#include <math.h>
#include <stdlib.h>
#include <string.h>
#ifdef __x86_64__
#include <immintrin.h>
#endif

#include "../memory.h"
#include "../threads.h"

enum { DONE, NO_MEMORY, DAMAGED };
enum { FLOAT32, BFLOAT16, FLOAT16 };

enum {
    BAND = 4,       /* rows whose sums are held in registers */
    TILE_ROWS = 48, /* so many share each reading of the tokens */
    DEPTH = 1024,   /* columns at a time, so that a few tokens stay in the first cache */
    SKEW = 16,      /* between a tile's rows, so that they fall in different sets of the cache */
    ROW_UNIT = 32,  /* a thread's share of the rows is a multiple of this */
    TERMS = 16,     /* of the factors, decoded together, */
    STRETCH = 256,  /* for so many rows */
    WORK_PER_PART = 1 << 15, /* below this, another thread does not pay */
};

static inline int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

#include "values.h"

#include "gaps.h"

/* native/storage.py mirrors these three, Coded and Gaps. */
typedef struct {
    const Coded *coded;
    const int64_t *rows; /* NULL: `count` rows from `first_row` on */
    int64_t first_row, count, first_column, columns;
    float *out;
} Decoding;

typedef struct {
    const Coded *W, *H, *grid, *values; /* each may be NULL; W is transposed, and has no link */
    const Gaps *gaps;                   /* of the values, */
    const Mark *marks;                  /* and its place before every ENTRIES_PER_MARK-th */
    int64_t rows, columns, entries;
} Packed;

typedef struct {
    const Packed *matrix;
    const float *x; /* tokens × columns */
    float *out;     /* tokens × rows */
    int64_t tokens;
    const int64_t *index; /* for a look-up, in place of x; out is then tokens × columns */
} PackedProduct;

typedef struct {
    const void *job;
    int64_t parts, padded; /* the columns of x, in whole vectors */
    float *thin;           /* x Hᵀ */
    int status;
} Work;

/* One thread's place in the sparse remainder, and the entries that it has decoded there. */
typedef struct {
    Reader reader;
    Gaps gaps;
    int64_t done, used, indices[ENTRIES_PER_MARK];
    float values[ENTRIES_PER_MARK];
} Remainder;

static void open_remainder(Remainder *sparse, const Packed *matrix, int64_t row, int *status) {
    const int64_t marks = (matrix->entries + ENTRIES_PER_MARK - 1) / ENTRIES_PER_MARK;
    const int64_t mark = mark_before(matrix->marks, marks, row * matrix->columns);
    open_reader(&sparse->reader, matrix->values, status);
    sparse->gaps = *matrix->gaps;
    sparse->gaps.at = matrix->marks[mark], sparse->gaps.stop = matrix->rows * matrix->columns;
    sparse->gaps.out = sparse->indices;
    sparse->done = mark * ENTRIES_PER_MARK, sparse->used = sparse->gaps.found = 0;
}

typedef float four __attribute__((vector_size(16), aligned(4), may_alias));

#define INLINE static inline __attribute__((always_inline)) TARGET
#define UNROLL _Pragma("GCC unroll 16")
#ifdef __x86_64__ /* or else each product may load it again */
#define KEEP_IN_REGISTER(value) __asm__("" : "+v"(value))
#else
#define KEEP_IN_REGISTER(value)
#endif

#define NAME(name) name##_portable
#define TARGET
#define LANES 4
#ifdef __aarch64__
#define TOKENS 6
#else
#define TOKENS 2
#endif
#include "product.h"

#ifdef __x86_64__
#define NAME(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma,f16c,bmi,bmi2")))
#define LANES 8
#define TOKENS 3
#include "product.h"

#define NAME(name) name##_avx512
#define TARGET __attribute__((target("avx512f,avx512dq,avx512vl,avx512bw,avx2,fma,f16c,bmi,bmi2")))
#define LANES 16
#define TOKENS 6
#include "product.h"

#define VARIANTS(name) ((Task[]){name##_portable, name##_avx2, name##_avx512})
#else
#define VARIANTS(name) ((Task[]){name##_portable})
#endif

static int run(const Machine *machine, const Task variants[], Work *work, int64_t pieces, double size) {
    work->parts = size < WORK_PER_PART ? 1 : least(least(machine->threads, MOST_PARTS), pieces);
    run_parts(machine, variants[machine->instructions], work, work->parts);
    return work->status;
}

/* The values of some rows, without the rows' own scales. */
int nmd_decode_values(const Machine *machine, const Decoding *job) {
    const Coded *coded = job->coded;
    for (int64_t i = 0; i < job->count; i++) {
        int64_t row = job->rows ? job->rows[i] : job->first_row + i;
        if (row < 0 || row >= coded->rows) return DAMAGED;
    }
    if (job->first_column < 0 || job->first_column + job->columns > coded->columns) return DAMAGED;
    Work work = {.job = job};
    return run(machine, VARIANTS(decode_part), &work, job->count, (double)job->count * job->columns);
}

int nmd_decode_gaps(const Machine *machine, Gaps *gaps) {
    (void)machine;
    return next_indices(gaps);
}

static int multiply(const Machine *machine, Work work, const PackedProduct *job) {
    const int64_t m = job->matrix->rows;
    work.job = job;
    return run(machine, VARIANTS(product_part), &work, (m + ROW_UNIT - 1) / ROW_UNIT,
               (double)m * work.padded * (1 + job->tokens / 4));
}

/* out = M[index]. The caller has checked the index. */
int nmd_look_up(const Machine *machine, const PackedProduct *job) {
    const Packed *matrix = job->matrix;
    if (matrix->values && matrix->entries > matrix->values->rows * matrix->values->columns) return DAMAGED;
    Work work = {.job = job, .thin = calloc(matrix->columns, sizeof(float))};
    const int status = work.thin ? run(machine, VARIANTS(look_up_part), &work, 1, 0) : NO_MEMORY;
    free(work.thin);
    return status;
}

/* out = x Mᵀ. */
int nmd_packed_product(const Machine *machine, const PackedProduct *given) {
    PackedProduct job = *given;
    const Packed *matrix = job.matrix;
    const int64_t n = matrix->columns, padded = (n + 15) / 16 * 16, rank = matrix->H ? matrix->H->rows : 0;
    if (matrix->values && matrix->entries > matrix->values->rows * matrix->values->columns) return DAMAGED;
    const int64_t copied = padded == n ? 0 : job.tokens * padded;
    char *memory = calloc(sizeof(float) * (copied + job.tokens * rank) + 64, 1);
    if (!memory) return NO_MEMORY;
    float *x = aligned(memory);
    for (int64_t t = 0; copied && t < job.tokens; t++) memcpy(x + t * padded, job.x + t * n, sizeof(float) * n);
    if (copied) job.x = x;
    const Work work = {.padded = padded, .thin = x + copied};
    const Packed H = {.grid = matrix->H, .rows = rank, .columns = n};
    int status = rank ? multiply(machine, work, &(PackedProduct){&H, job.x, work.thin, job.tokens, NULL}) : DONE;
    if (status == DONE) status = multiply(machine, work, &job);
    free(memory);
    return status;
}
