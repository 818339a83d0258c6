/* The fused CPU kernel: plain C with GCC/Clang vector extensions, loaded through ctypes. It is
 * compiled once for each instruction set, and the best one is chosen when it runs. */

#include <stdlib.h>
#include <string.h>
#ifdef __x86_64__
#include <immintrin.h>
#endif

#include "attention/job.h"
#include "interrupts.h"
#include "job.h"
#include "memory.h"
#include "threads.h"

enum {
    BAND = 6,           /* rows of a product held in registers */
    GROUP = 6,          /* vectors of each of two rows held in registers, in a sparse product */
    TILE_ROWS = 48,     /* a multiple of BAND */
    TILE_COLUMNS = 192, /* a multiple of BAND and of every vector width; a column fits a byte */
    WORDS = TILE_COLUMNS / 64,
    STRIP_BYTES = 1 << 19,
    MOST_TILES = STRIP_BYTES / sizeof(float) / TILE_COLUMNS + 2, /* across a strip */
    DENSE_PERCENT = 45, /* above this share of nonzeros, dense products are the faster */
    SPARSE_PERCENT = 12, /* below this one, visiting the nonzeros beats sweeping all entries */
    IN_MASK = 1, IN_X = 2, /* marks of a mask's entries, and of X's */
    DOTS = 4,               /* entries of Θ computed side by side on a shortlist */
    ROW_LISTS = 3,          /* a row's entries, room to merge into, and those to merge */
    GATHERED = 1024,        /* entries of a sparse tile that wait to become residuals together */
    NONZEROS_PER_VISIT = 32, /* on a shortlist, strips widen until a row has so many in each */
    SCREEN_ROWS = 96,        /* so many share each reading of H; a multiple of BAND */
    WHOLE_ROW_SHARE = 4,     /* a row with more than one in so many entries positive counts as whole */
    STEP_ENTRIES = 1 << 23,  /* the most that a row of tiles on a shortlist visits between pauses */
    STEP_MATRICES = 16,      /* of a batch, between pauses */
    PIECE = 2048,            /* entries of each vector at a time; a few pieces fit the L1 cache */
    WORK_PER_PART = 1 << 18, /* multiplications below which another thread does not pay */
};

#define UNKNOWN __builtin_nanf("") /* in place of an entry of X */

/* One pass under way. */
typedef struct {
    const Entries *entries;
    const Pass *pass;
    double offset; /* what is added to WH */
    int64_t parts, tile_height;
    int64_t rank_width, right_width, left_width; /* padded to whole vectors */
    int64_t strip, first, width;                 /* the widest strip; the present one's columns */
    void *H, *right;                             /* their packed share of these operands */
    int64_t *cursors, *mask_cursors, *shortlist_cursors; /* each row's next entry */
    int64_t first_whole_column, row_room;                  /* on a shortlist */
    char *scratch;
} Sweep;

/* Any other job under way. */
typedef struct {
    const void *job;
    int64_t parts;
    void *scratch;
} Split;

/* Contiguous vectors of one length: `count` pairs to multiply, or `count` terms to add. */
typedef struct {
    const void *const *vectors;
    double *numbers; /* the pairs' products, or the terms' weights */
    int64_t count, length;
    void *result; /* the sum of the terms */
} Vectors;

typedef struct {
    int64_t first, end;
} Range;

static inline int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }
static inline int64_t most(int64_t a, int64_t b) { return a > b ? a : b; }
static inline int64_t divide_up(int64_t a, int64_t b) { return (a + b - 1) / b; }
static inline int64_t round_up(int64_t a, int64_t b) { return divide_up(a, b) * b; }

/* One part's share of `length`, in whole units. */
static inline Range share_of(int64_t length, int64_t part, int64_t parts, int64_t unit) {
    const int64_t units = divide_up(length, unit);
    return (Range){units * part / parts * unit, least(units * (part + 1) / parts * unit, length)};
}

/* What one step takes of a part's share. */
static inline Range step_of(Range own, int64_t step, int64_t size) {
    return (Range){own.first + step * size, least(own.first + (step + 1) * size, own.end)};
}

/* The lowest `count` bits of a word, for any count. */
static inline uint64_t bits_below(int64_t count) {
    return count <= 0 ? 0 : count >= 64 ? ~(uint64_t)0 : ((uint64_t)1 << count) - 1;
}

/* How many of `count` rising columns are below `end`. */
static inline int64_t count_below(const int32_t *columns, int64_t count, int64_t end) {
    int64_t below = 0;
    while (below + 8 <= count && columns[below + 7] < end) below += 8;
    while (below < count && columns[below] < end) below++;
    return below;
}

/* The row that a search or a pass visits at this turn. */
static inline int64_t row_at(const Shortlist *list, int64_t turn) {
    return list && list->row_order ? list->row_order[turn] : turn;
}

static inline int is_transpose(const View *a, const View *b) {
    return a->data == b->data && a->rows == b->columns && a->columns == b->rows &&
           a->row_stride == b->column_stride && a->column_stride == b->row_stride;
}

static int64_t parts_for(const Machine *machine, double work, int64_t pieces) {
    int64_t parts = least(least(machine->threads, MOST_PARTS), pieces);
    return work < (double)parts * WORK_PER_PART ? (int64_t)(work / WORK_PER_PART) + 1 : parts;
}

/* For each byte, the indices of its set bits and how many they are. */
static uint8_t bit_indices[256][8], bit_counts[256];

__attribute__((constructor)) static void list_bit_indices(void) {
    for (int byte = 0; byte < 256; byte++)
        for (int bit = 0; bit < 8; bit++)
            if (byte >> bit & 1) bit_indices[byte][bit_counts[byte]++] = (uint8_t)bit;
}

/* Append first + the index of each set bit, without a branch. Always writes eight bytes. */
static inline uint8_t *append_columns(uint8_t *list, unsigned byte, int64_t first) {
    uint64_t indices;
    memcpy(&indices, bit_indices[byte], 8);
    indices += (uint64_t)first * 0x0101010101010101u;
    memcpy(list, &indices, 8);
    return list + bit_counts[byte];
}

#define JOIN_NOW(name, set, real) name##_##set##_##real
#define JOIN(name, set, real) JOIN_NOW(name, set, real)
#define NAME(name) JOIN(name, SET, REAL)
#define FUNCTION static TARGET
#define INLINE static inline __attribute__((always_inline)) TARGET
#define UNROLL _Pragma("GCC unroll 16")

#include "residual/screen.h"

#define SET portable
#define TARGET
#define BYTES 16
#ifdef __aarch64__
#define WIDE 4
#else
#define WIDE 2
#endif
#include "variant.h"

#ifdef __x86_64__
#define SET avx2
#define TARGET __attribute__((target("avx2,fma,bmi,bmi2,popcnt")))
#define BYTES 32
#define WIDE 2
#include "variant.h"

#define SET avx512
#define TARGET __attribute__((target("avx512f,avx512dq,avx512vl,avx512bw,avx2,fma,bmi,bmi2,popcnt")))
#define BYTES 64
#define WIDE 4
#include "variant.h"

#define VARIANTS(name)                               \
    {{name##_portable_float, name##_portable_double}, \
     {name##_avx2_float, name##_avx2_double},        \
     {name##_avx512_float, name##_avx512_double}}
#else
#define VARIANTS(name) {{name##_portable_float, name##_portable_double}}
#endif

int nmd_interface(void) { return NMD_INTERFACE; }

/* The best instruction set of this CPU: 0 portable, 1 AVX2, 2 AVX-512. */
int nmd_instructions(void) {
#ifdef __x86_64__
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma") ||
        !__builtin_cpu_supports("bmi2"))
        return 0;
    return __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") &&
                   __builtin_cpu_supports("avx512bw")
               ? 2
               : 1;
#else
    return 0;
#endif
}

/* How many products of bytes this CPU adds up in one lane; 0 if it cannot screen in bytes. */
int nmd_byte_depth(void) {
#ifdef __x86_64__
    if (nmd_instructions() == 2 && __builtin_cpu_supports("avx512vnni")) return 4;
    return nmd_instructions() ? 2 : 0;
#else
    return 0;
#endif
}

/* These return 1 if memory ran out or they were interrupted, else 0. */
#define EXPORT(name, Job)                                                               \
    int nmd_##name(Machine *machine, Job *job) {                                        \
        static __typeof__(&name##_portable_float) const variants[][2] = VARIANTS(name); \
        return variants[machine->instructions][machine->is_double](machine, job);       \
    }

EXPORT(invert_batch, Batch)
EXPORT(outer_triangles, Batch)
EXPORT(direction, Direction)
EXPORT(thin_product, Product)
EXPORT(attend, Attention)

int nmd_residual_pass(Machine *machine, const Entries *entries, Pass *pass) {
    static int (*const variants[][2])(Machine *, const Entries *, Pass *) =
        VARIANTS(residual_pass);
    return variants[machine->instructions][machine->is_double](machine, entries, pass);
}

int nmd_screen(Machine *machine, Screen *screen) {
    static const Signs variants[][2] = VARIANTS(signs);
    const Signs *own = variants[machine->instructions];
    Signs signs = own[machine->is_double];
#ifdef __x86_64__
    if (screen->row_offsets) signs = nmd_byte_depth() == 4 ? byte_signs : byte_pair_signs;
#endif
    return screen_with(signs, own[0], machine, screen);
}
