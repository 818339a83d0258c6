/* Score keys by their codes, and pick the best. */

/* e^x for x <= 0, to single precision; no less than e^-DEEPEST, but zero at minus infinity. */
INLINE vector NAME(exponential)(vector x) {
    enum { MANTISSA = sizeof(REAL) == 4 ? 23 : 52 };
    const vector zero = {0}, rounder = zero + (REAL)(3ll << (MANTISSA - 1));
    const condition closed = AT_MOST(x, zero - (REAL)INFINITY);
    x = NAME(larger)(x, zero - DEEPEST);
    const vector shifted = x * (REAL)1.4426950408889634 + rounder, twos = shifted - rounder;
    x = x - twos * (REAL)0.693359375 + twos * (REAL)2.1219444005469e-4;
    vector sum = zero + (REAL)(1. / 720);
    UNROLL for (int term = 5, factorial = 120; term >= 0; factorial /= term ? term : 1, term--)
        sum = sum * x + (REAL)1 / factorial;
    return KEEP(~closed, sum * (vector)((lanes)(zero + 1) + ((lanes)shifted << MANTISSA)));
}

INLINE vector NAME(load_codes)(const int8_t *codes) {
#if BYTES == 64
    if (sizeof(REAL) == 4)
        return (vector)_mm512_cvtepi32_ps(_mm512_cvtepi8_epi32(_mm_loadu_si128((void *)codes)));
#elif BYTES == 32
    if (sizeof(REAL) == 4)
        return (vector)_mm256_cvtepi32_ps(_mm256_cvtepi8_epi32(_mm_loadl_epi64((void *)codes)));
#endif
    vector loaded = {0};
    UNROLL for (int lane = 0; lane < LANES; lane++) loaded[lane] = codes[lane];
    return loaded;
}

/* The products of some heads' thin queries with the codes. In these two functions `count` is a
 * constant, so that the sums stay in registers. */
INLINE void NAME(score)(const int count, const REAL *thin, int64_t thin_row, int64_t rank,
                        const int8_t *codes, int64_t code_row, REAL *scores, int64_t span) {
    for (int64_t j = 0; j < span; j += WIDE * LANES) {
        vector sums[4][WIDE] = {{{0}}};
        for (int64_t c = 0; c < rank; c++) {
            __builtin_prefetch(codes + c * code_row + j + 4 * CODE_STEP);
            UNROLL for (int v = 0; v < WIDE; v++) {
                const vector code = NAME(load_codes)(codes + c * code_row + j + v * LANES);
                UNROLL for (int i = 0; i < count; i++) sums[i][v] += thin[i * thin_row + c] * code;
            }
        }
        UNROLL for (int i = 0; i < count; i++)
            UNROLL for (int v = 0; v < WIDE; v++) AT(scores + i * span + j + v * LANES) = sums[i][v];
    }
}

/* The other way round: each head's weighted sum of the codes. */
INLINE void NAME(add_codes)(const int count, REAL *thin, int64_t thin_row, int64_t rank,
                            const int8_t *codes, int64_t code_row, const REAL *weights, int64_t span) {
    for (int64_t c = 0; c < rank; c += WIDE) {
        vector sums[4][WIDE] = {{{0}}};
        for (int64_t j = 0; j < span; j += LANES)
            UNROLL for (int v = 0; v < WIDE; v++) {
                const vector code = NAME(load_codes)(codes + least(c + v, rank - 1) * code_row + j);
                UNROLL for (int i = 0; i < count; i++) sums[i][v] += AT(weights + i * span + j) * code;
            }
        UNROLL for (int i = 0; i < count; i++)
            UNROLL for (int v = 0; v < WIDE; v++)
                thin[i * thin_row + least(c + v, rank - 1)] = NAME(fold)(sums[i][v]);
    }
}

/* Turn scores into the numerators of their softmax, and add that softmax to `shares`. */
INLINE void NAME(add_softmax)(REAL *scores, const REAL *closed, REAL *shares, int64_t span) {
    vector tops = (vector){0} - (REAL)INFINITY, sums = {0};
    for (int64_t j = 0; j < span; j += LANES)
        tops = NAME(larger)(tops, AT(scores + j) += AT(closed + j));
    REAL top = tops[0];
    for (int lane = 1; lane < LANES; lane++) top = tops[lane] > top ? tops[lane] : top;
    for (int64_t j = 0; j < span; j += LANES)
        sums += AT(scores + j) = NAME(exponential)(AT(scores + j) - top);
    const REAL inverse = 1 / NAME(fold)(sums);
    for (int64_t j = 0; j < span; j += LANES) AT(shares + j) += AT(scores + j) * inverse;
}

/* The `wanted`-th largest of numbers that are not negative, found bit by bit down to `last_bit`. */
INLINE REAL NAME(threshold)(const REAL *numbers, int64_t count, int64_t wanted, int last_bit) {
    lanes found = {0};
    for (int bit = 8 * sizeof(REAL) - 2; bit >= last_bit; bit--) {
        const lanes trial = found | (WHOLE)1 << bit;
        int64_t above = 0;
        for (int64_t j = 0; j < count; j += LANES)
            above += __builtin_popcount(NAME(bits_of)(AT_MOST((vector)trial, AT(numbers + j))));
        found |= (WHOLE)(above >= wanted) << bit;
    }
    return ((vector)found)[0];
}

/* List the positions of the `wanted` largest shares; of equal ones, the earliest. `shares` is
 * overwritten. Gives their number, which only NaN makes smaller. */
FUNCTION int64_t NAME(pick)(REAL *shares, int64_t span, int64_t wanted, REAL *tops, int32_t *list) {
    /* At least `wanted` shares reach the bound from the maxima of interleaved sets; few more do. */
    const int64_t sets = least(round_up(2 * wanted, LANES), span);
    memcpy(tops, shares, sets * sizeof(REAL));
    for (int64_t start = sets; start < span; start += sets)
        for (int64_t j = 0; j < least(sets, span - start); j += LANES)
            AT(tops + j) = NAME(larger)(AT(tops + j), AT(shares + start + j));
    const vector bound = (vector){0} + NAME(threshold)(tops, sets, wanted, 18);
    int64_t count = 0, kept = 0, ties = wanted;
    for (int64_t j = 0; j < span; j += CODE_STEP) {
        uint64_t bits = 0;
        UNROLL for (int v = 0; v < CODE_STEP; v += LANES)
            bits |= (uint64_t)NAME(bits_of)(AT_MOST(bound, AT(shares + j + v))) << v;
        for (; bits; bits &= bits - 1) list[count++] = j + __builtin_ctzll(bits);
    }
    for (int64_t i = 0; i < count; i++) shares[i] = shares[list[i]];
    for (int64_t i = count; i % LANES; i++) shares[i] = 0;
    const REAL least_share = NAME(threshold)(shares, count, wanted, 0);
    for (int64_t i = 0; i < count; i++) ties -= shares[i] > least_share;
    for (int64_t i = 0; i < count; i++) {
        list[kept] = list[i];
        kept += shares[i] > least_share || (shares[i] == least_share && ties-- > 0);
    }
    return kept;
}
