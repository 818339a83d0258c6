/* Coded values: each row is a string of codes of one width, and a code names a level. */

typedef struct {
    const uint8_t *codes, *widths;                        /* widths: NULL if all are `width` */
    const uint16_t *levels, *column_scales, *groups, *origins; /* float16; each may be NULL */
    const float *scale;
    int64_t rows, columns, width, group, code_bytes, tables, scales, exponent;
} Coded;

/* The levels of one width: SEGMENTS even runs, and the code's top three bits choose the run. */
typedef struct {
    float start[SEGMENTS], step[SEGMENTS];
    int32_t width, shift;
    uint8_t bytes[32]; /* where each of eight codes in a row begins: its four bytes, */
    int32_t bits[8];   /* and its first bit in them */
} Table;

typedef struct {
    const Coded *coded;
    int64_t *row_starts;
    float *column_scales; /* or NULL */
    Table tables[WIDEST + 1];
    int64_t (*eights)(const Table *, const uint8_t *, int64_t, float *);
    float (*dot)(const float *, const float *, int64_t);
} Decoder;

/* Without a branch, so that loops over it use vectors. The product mends the exponent's bias. */
static inline float from_half(uint16_t half) {
    uint32_t bits = (uint32_t)(half & 0x8000) << 16 | (uint32_t)(half & 0x7fff) << 13;
    uint32_t is_tiny = (half & 0x7c00) == 0, lifted = bits | is_tiny << 23;
    uint32_t lift = (bits & 0x80000000u) | is_tiny << 23; /* no subnormal float: they may be flushed */
    float value, excess;
    memcpy(&value, &lifted, 4);
    memcpy(&excess, &lift, 4);
    return value * 0x1p112f - excess * 0x1p112f;
}

static inline float row_scale(const Coded *coded, int64_t row) {
    const float scale = coded->scales ? coded->scale[coded->scales > 1 ? row : 0] : 1;
    return ldexpf(scale, (int)coded->exponent);
}

/* The bits from `position` on; at least 57 of them, and zeros beyond the end. */
static inline uint64_t bits_at(const uint8_t *data, int64_t size, int64_t position) {
    const int64_t byte = position >> 3;
    uint64_t word = 0;
    if (byte + 8 <= size) memcpy(&word, data + byte, 8);
    else if (byte < size) memcpy(&word, data + byte, size - byte);
    return word >> (position & 7);
}

static float plain_dot(const float *a, const float *b, int64_t count) {
    float sums[16] = {0}, total = 0;
    int64_t j = 0;
    for (; j + 16 <= count; j += 16)
        for (int lane = 0; lane < 16; lane++) sums[lane] += a[j + lane] * b[j + lane];
    for (; j < count; j++) total += a[j] * b[j];
    for (int lane = 0; lane < 16; lane++) total += sums[lane];
    return total;
}

#ifdef __x86_64__
/* Eight codes take `width` whole bytes. Reads 16 bytes for each eight. */
__attribute__((target("avx2,fma"))) static int64_t avx2_eights(const Table *table,
                                                               const uint8_t *codes, int64_t eights,
                                                               float *out) {
    const __m256i bytes = _mm256_loadu_si256((const void *)table->bytes);
    const __m256i bits = _mm256_loadu_si256((const void *)table->bits);
    const __m256i shift = _mm256_set1_epi32(table->shift);
    const __m256i whole = _mm256_set1_epi32((1 << table->width) - 1);
    const __m256i low = _mm256_set1_epi32((1 << table->shift) - 1);
    const __m256 start = _mm256_loadu_ps(table->start), step = _mm256_loadu_ps(table->step);
    const int64_t width = table->width;
    for (int64_t k = 0; k < eights; k++) {
        __m256i code = _mm256_broadcastsi128_si256(_mm_loadu_si128((const void *)(codes + k * width)));
        code = _mm256_and_si256(_mm256_srlv_epi32(_mm256_shuffle_epi8(code, bytes), bits), whole);
        __m256i segment = _mm256_srlv_epi32(code, shift);
        __m256 level = _mm256_permutevar8x32_ps(start, segment);
        if (width > 3)
            level = _mm256_fmadd_ps(_mm256_permutevar8x32_ps(step, segment),
                                    _mm256_cvtepi32_ps(_mm256_and_si256(code, low)), level);
        _mm256_storeu_ps(out + 8 * k, level);
    }
    return 8 * eights;
}

__attribute__((target("avx2,fma"))) static float avx2_dot(const float *a, const float *b,
                                                          int64_t count) {
    __m256 sums[4] = {{0}};
    int64_t j = 0;
    for (; j + 32 <= count; j += 32)
        for (int k = 0; k < 4; k++)
            sums[k] = _mm256_fmadd_ps(_mm256_loadu_ps(a + j + 8 * k), _mm256_loadu_ps(b + j + 8 * k),
                                      sums[k]);
    __m256 sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    float total = ((sum[0] + sum[1]) + (sum[2] + sum[3])) + ((sum[4] + sum[5]) + (sum[6] + sum[7]));
    for (; j < count; j++) total += a[j] * b[j];
    return total;
}
#endif

static void fill_table(Table *table, const Coded *coded, int width) {
    table->width = width;
    table->shift = width > 3 ? width - 3 : 0;
    const int run = 1 << table->shift;
    for (int s = 0; s < SEGMENTS; s++) {
        if (coded->levels) {
            const uint16_t *ends = coded->levels + 2 * (SEGMENTS * (width - coded->width) + s);
            table->start[s] = from_half(ends[0]);
            table->step[s] = (from_half(ends[1]) - table->start[s]) / (run > 1 ? run - 1 : 1);
        } else {
            table->step[s] = (coded->origins ? 1.0f : 2.0f) / (1 << width);
            table->start[s] = table->step[s] * s * run + (coded->origins ? 0 : table->step[s] / 2 - 1);
        }
    }
    for (int k = 0; k < 8; k++) {
        table->bits[k] = k * width & 7;
        for (int byte = 0; byte < 4; byte++) table->bytes[4 * k + byte] = (k * width / 8 + byte) & 15;
    }
}

static int open_decoder(Decoder *decoder, const Coded *coded, const Machine *machine) {
    const int64_t widest = coded->levels ? coded->width + coded->tables - 1 : WIDEST;
    int64_t *starts = decoder->row_starts = malloc(sizeof(int64_t) * (coded->rows + 1));
    float *scales = coded->column_scales ? malloc(sizeof(float) * coded->columns) : NULL;
    decoder->column_scales = scales;
    if (!starts || (coded->column_scales && !scales)) return NO_MEMORY;
    for (int64_t j = 0; scales && j < coded->columns; j++) scales[j] = from_half(coded->column_scales[j]);
    if (coded->width < 0 || widest > WIDEST) return DAMAGED;
    starts[0] = 0;
    for (int64_t i = 0; i < coded->rows; i++) {
        int64_t width = coded->widths ? coded->widths[i] : coded->width;
        if (width < coded->width || width > widest) return DAMAGED;
        starts[i + 1] = starts[i] + (width * coded->columns + 7) / 8;
    }
    if (starts[coded->rows] != coded->code_bytes) return DAMAGED;
    for (int width = coded->width; width <= (coded->widths ? widest : coded->width); width++)
        fill_table(&decoder->tables[width], coded, width);
    decoder->coded = coded;
    decoder->eights = NULL;
    decoder->dot = plain_dot;
#ifdef __x86_64__
    if (machine->instructions) decoder->eights = avx2_eights, decoder->dot = avx2_dot;
#endif
    return DONE;
}

static void close_decoder(Decoder *decoder) {
    free(decoder->row_starts);
    free(decoder->column_scales);
}

/* `count` values of a row from column `first` on, without the row's scale. */
static void decode(const Decoder *decoder, int64_t row, int64_t first, int64_t count,
                   const float *column_scales, float *restrict out) {
    const Coded *coded = decoder->coded;
    const Table *table = &decoder->tables[coded->widths ? coded->widths[row] : coded->width];
    const int64_t width = table->width;
    for (int64_t j = 0; j < count;) {
        const int64_t bit = 8 * decoder->row_starts[row] + (first + j) * width;
        const int64_t spare = coded->code_bytes - bit / 8 - 16;
        if (decoder->eights && (first + j) % 8 == 0 && count - j >= 8 && spare >= 0) {
            int64_t eights = (count - j) / 8;
            if ((eights - 1) * width > spare) eights = spare / width + 1;
            j += decoder->eights(table, coded->codes + bit / 8, eights, out + j);
        } else {
            int code = bits_at(coded->codes, coded->code_bytes, bit) & ((1 << width) - 1);
            int segment = code >> table->shift;
            out[j++] = table->start[segment] + table->step[segment] * (code - (segment << table->shift));
        }
    }
    if (coded->groups) {
        const int64_t size = coded->group, in_a_row = (coded->columns + size - 1) / size;
        for (int64_t j = 0, group = first / size; j < count; group++) {
            const int64_t end = (group + 1) * size - first < count ? (group + 1) * size - first : count;
            const float scale = from_half(coded->groups[row * in_a_row + group]);
            const float origin = coded->origins ? from_half(coded->origins[row * in_a_row + group]) : 0;
            for (; j < end; j++) out[j] = out[j] * scale + origin;
        }
    }
    if (column_scales)
        for (int64_t j = 0; j < count; j++) out[j] *= column_scales[first + j];
}
