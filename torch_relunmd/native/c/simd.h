/* Vector types and register-blocked products. Included once for each instruction set and
 * precision; see variant.h. */

typedef REAL NAME(vector) __attribute__((vector_size(BYTES), aligned(sizeof(REAL)), may_alias));
typedef WHOLE NAME(lanes) __attribute__((vector_size(BYTES)));

#define vector NAME(vector)
#define lanes NAME(lanes)
#define LANES ((int64_t)(BYTES / sizeof(REAL)))
#define AT(pointer) (*(vector *)(pointer))

/* A condition holds in some lanes; KEEP zeroes the others, and PICK takes them from b.
 * NaN is never AT_MOST anything. */
#if BYTES == 64
#define condition __mmask16
#define COMPARE(a, b, how)                                                      \
    (condition)(sizeof(REAL) == 4 ? _mm512_cmp_ps_mask((__m512)(a), (__m512)(b), how) \
                                  : _mm512_cmp_pd_mask((__m512d)(a), (__m512d)(b), how))
#define AT_MOST(a, b) COMPARE(a, b, _CMP_LE_OQ)
#define NONZERO(a) COMPARE(a, (vector){0}, _CMP_NEQ_UQ)
#define KEEP(where, value)                                                              \
    (sizeof(REAL) == 4 ? (vector)_mm512_maskz_mov_ps((__mmask16)(where), (__m512)(value)) \
                       : (vector)_mm512_maskz_mov_pd((__mmask8)(where), (__m512d)(value)))
#define PICK(where, a, b)                                                                          \
    (sizeof(REAL) == 4 ? (vector)_mm512_mask_mov_ps((__m512)(b), (__mmask16)(where), (__m512)(a)) \
                       : (vector)_mm512_mask_mov_pd((__m512d)(b), (__mmask8)(where), (__m512d)(a)))
#else
#define condition lanes
#define AT_MOST(a, b) ((lanes)((a) <= (b)))
#define NONZERO(a) ((lanes)((a) != 0))
#define KEEP(where, value) ((vector)((where) & (lanes)(value)))
#define PICK(where, a, b) ((vector)(((where) & (lanes)(a)) | (~(where) & (lanes)(b))))
#endif

/* One bit for each lane where a condition holds. */
INLINE unsigned NAME(bits_of)(condition set) {
#if BYTES == 64
    return set & ((1u << LANES) - 1);
#elif BYTES == 32
    return sizeof(REAL) == 4 ? _mm256_movemask_ps((__m256)set) : _mm256_movemask_pd((__m256d)set);
#else
    unsigned bits = 0;
    UNROLL for (int lane = 0; lane < LANES; lane++) bits |= set[lane] & (1 << lane);
    return bits;
#endif
}

/* Both give NaN where a is NaN. */
#if BYTES == 64
#define EXTREME(which, compare, a, b)                                        \
    (sizeof(REAL) == 4 ? (vector)_mm512_##which##_ps((__m512)b, (__m512)a) \
                       : (vector)_mm512_##which##_pd((__m512d)b, (__m512d)a))
#elif BYTES == 32
#define EXTREME(which, compare, a, b)                                        \
    (sizeof(REAL) == 4 ? (vector)_mm256_##which##_ps((__m256)b, (__m256)a) \
                       : (vector)_mm256_##which##_pd((__m256d)b, (__m256d)a))
#else
#define EXTREME(which, compare, a, b) PICK((lanes)(b compare a), b, a)
#endif
INLINE vector NAME(smaller)(vector a, vector b) { return EXTREME(min, <, a, b); }
INLINE vector NAME(larger)(vector a, vector b) { return EXTREME(max, >, a, b); }
#undef EXTREME

INLINE vector NAME(lane_indices)(void) {
    vector indices;
    UNROLL for (int lane = 0; lane < LANES; lane++) indices[lane] = lane;
    return indices;
}

/* The first `count` lanes of a vector, touching no memory beyond them; the others read as zero. */
INLINE vector NAME(load_first)(const REAL *from, int64_t count) {
#if BYTES == 64
    const unsigned first = (1u << count) - 1;
    return sizeof(REAL) == 4 ? (vector)_mm512_maskz_loadu_ps(first, from)
                             : (vector)_mm512_maskz_loadu_pd(first, from);
#elif BYTES == 32
    const __m256i first = (__m256i)(NAME(lane_indices)() < (REAL)count);
    return sizeof(REAL) == 4 ? (vector)_mm256_maskload_ps((const float *)from, first)
                             : (vector)_mm256_maskload_pd((const double *)from, first);
#else
    vector v = {0};
    UNROLL for (int lane = 0; lane < LANES; lane++)
        if (lane < count) v[lane] = from[lane];
    return v;
#endif
}

INLINE void NAME(store_first)(REAL *to, vector v, int64_t count) {
#if BYTES == 64
    if (sizeof(REAL) == 4)
        _mm512_mask_storeu_ps(to, (1u << count) - 1, (__m512)v);
    else
        _mm512_mask_storeu_pd(to, (1u << count) - 1, (__m512d)v);
#else
    UNROLL for (int lane = 0; lane < LANES; lane++)
        if (lane < count) to[lane] = v[lane];
#endif
}

/* Copy `count` values out of a padded row, adding to those there if `add`. */
INLINE void NAME(unpad)(REAL *to, const REAL *from, int64_t count, int add) {
    int64_t j = 0;
    for (; j + LANES <= count; j += LANES) {
        vector sum = AT(from + j);
        if (add) sum += AT(to + j);
        AT(to + j) = sum;
    }
    if (j == count) return;
    vector rest = AT(from + j);
    if (add) rest += NAME(load_first)(to + j, count - j);
    NAME(store_first)(to + j, rest, count - j);
}

/* The sum of the lanes, by halves. */
INLINE REAL NAME(fold)(vector v) {
    typedef REAL quarter __attribute__((vector_size(16)));
#if BYTES == 64
    const __m512 all = (__m512)v;
    typedef REAL half __attribute__((vector_size(32)));
    const __m256 halves =
        (__m256)((half)_mm512_castps512_ps256(all) + (half)_mm512_extractf32x8_ps(all, 1));
#elif BYTES == 32
    const __m256 halves = (__m256)v;
#endif
#if BYTES > 16
    quarter q = (quarter)_mm256_castps256_ps128(halves) + (quarter)_mm256_extractf128_ps(halves, 1);
#else
    quarter q = v;
#endif
    if (sizeof(REAL) == 8) return q[0] + q[1];
    typedef float four __attribute__((vector_size(16)));
    four f = (four)q;
    f += (four){f[2], f[3], f[2], f[3]};
    return f[0] + f[1];
}

/* C = A B + (C if `add`, else `start`), on BAND rows by `count` vectors held in registers. */
INLINE void NAME(multiply_registers)(const int count, int64_t depth, const REAL *A, int64_t a_row,
                                     int64_t a_depth, const REAL *B, int64_t b_row, REAL *C,
                                     int64_t c_row, int add, REAL start) {
    vector sums[BAND][WIDE];
    UNROLL for (int i = 0; i < BAND; i++)
        UNROLL for (int v = 0; v < count; v++) {
            sums[i][v] = (vector){0} + start;
            if (add) sums[i][v] = AT(C + i * c_row + v * LANES);
        }
    for (int64_t k = 0; k < depth; k++, A += a_depth, B += b_row)
        UNROLL for (int i = 0; i < BAND; i++)
            UNROLL for (int v = 0; v < count; v++) sums[i][v] += A[i * a_row] * AT(B + v * LANES);
    UNROLL for (int i = 0; i < BAND; i++)
        UNROLL for (int v = 0; v < count; v++) AT(C + i * c_row + v * LANES) = sums[i][v];
}

/* The same for every band of `height` rows. */
INLINE void NAME(multiply_bands)(const int count, int64_t height, int64_t depth, const REAL *A,
                                 int64_t a_row, int64_t a_depth, const REAL *B, int64_t b_row,
                                 REAL *C, int64_t c_row, int add, REAL start) {
    for (int64_t i = 0; i < height; i += BAND)
        NAME(multiply_registers)(count, depth, A + i * a_row, a_row, a_depth, B, b_row,
                                 C + i * c_row, c_row, add, start);
}

/* The same for any size. `height` is rounded up to BAND, and `width` is a multiple of LANES.
 * Each branch has its count as a constant, so that its sums stay in registers. */
FUNCTION void NAME(multiply)(int64_t height, int64_t width, int64_t depth, const REAL *A,
                             int64_t a_row, int64_t a_depth, const REAL *B, int64_t b_row, REAL *C,
                             int64_t c_row, int add, REAL start) {
    for (int64_t j = 0; j < width; j += WIDE * LANES) {
        const int64_t vectors = (width - j) / LANES;
        const REAL *b = B + j;
        REAL *c = C + j;
        if (vectors >= WIDE)
            NAME(multiply_bands)(WIDE, height, depth, A, a_row, a_depth, b, b_row, c, c_row, add, start);
        else if (WIDE > 3 && vectors == 3)
            NAME(multiply_bands)(WIDE - 1, height, depth, A, a_row, a_depth, b, b_row, c, c_row, add, start);
        else if (vectors == 2)
            NAME(multiply_bands)(2, height, depth, A, a_row, a_depth, b, b_row, c, c_row, add, start);
        else
            NAME(multiply_bands)(1, height, depth, A, a_row, a_depth, b, b_row, c, c_row, add, start);
    }
}

/* Copy a strided matrix into rows of `padded` values, the excess zero. */
FUNCTION void NAME(pack)(REAL *restrict to, int64_t padded, const REAL *restrict from,
                         int64_t height, int64_t width, int64_t row_stride, int64_t column_stride) {
    for (int64_t i = 0; i < height; i++, to += padded, from += row_stride) {
        int64_t j = 0;
        if (column_stride == 1) {
            for (; j + LANES <= width; j += LANES) AT(to + j) = AT(from + j);
            if (j < width) AT(to + j) = NAME(load_first)(from + j, width - j), j += LANES;
            for (; j < padded; j += LANES) AT(to + j) = (vector){0};
        } else {
            for (; j < width; j++) to[j] = from[j * column_stride];
            for (; j < padded; j++) to[j] = 0;
        }
    }
}

FUNCTION void NAME(pack_rows)(REAL *to, int64_t padded, const View *from, int64_t top, int64_t height) {
    NAME(pack)(to, padded, (const REAL *)from->data + top * from->row_stride, height, from->columns,
               from->row_stride, from->column_stride);
}
