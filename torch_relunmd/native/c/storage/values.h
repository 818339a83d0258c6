/* Coded values: each row is a string of codes of one width, and a code names a level. */

enum { SEGMENTS = 8, WIDEST = 16, WIDEST_LISTED = 5, ROWS_PER_MARK = 64 };

typedef struct {
    const uint8_t *codes, *widths;                             /* widths: NULL if all are `width` */
    const uint16_t *levels, *column_scales, *groups, *origins; /* float16; each may be NULL */
    const void *scale;
    const int64_t *marks; /* with widths: the first byte of every ROWS_PER_MARK-th row */
    int64_t rows, columns, width, group, code_bytes, tables, scales, scale_format, exponent;
} Coded;

/* The levels of one width: SEGMENTS even runs, and the code's top three bits choose the run. The
 * arrays repeat, so that a vector's look-up may leave the next code's bits in its index. */
typedef struct {
    float start[16], step[16], listed[1 << WIDEST_LISTED];
    uint32_t bytes[16], bit[16]; /* for each lane's code: its four bytes, and its first bit in them */
    int32_t width, shift;
} Table;

/* One thread's place in the codes. */
typedef struct {
    const Coded *coded;
    int *status;
    int64_t row, start;
    uint32_t filled; /* a bit for each table */
    float unit;
    Table tables[WIDEST + 1];
} Reader;

static inline float from_bits(uint32_t bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

/* Without a branch, so that loops over it use vectors. The product mends the exponent's bias. */
static inline float from_half(uint16_t half) {
    const uint32_t sign = (uint32_t)(half & 0x8000) << 16, size = (uint32_t)(half & 0x7fff) << 13;
    const uint32_t lift = (uint32_t)((half & 0x7c00) == 0) << 23; /* subnormals may be flushed */
    return from_bits(sign | size | lift) * 0x1p112f - from_bits(sign | lift) * 0x1p112f;
}

static inline float entry(const void *array, int64_t index, int64_t format) {
    if (format == FLOAT32) return ((const float *)array)[index];
    const uint16_t bits = ((const uint16_t *)array)[index];
    if (format == BFLOAT16) return from_bits((uint32_t)bits << 16);
    return (bits & 0x7c00) == 0x7c00 ? NAN : from_half(bits);
}

/* The bits from `position` on; at least 57 of them, and zeros beyond the end. */
static inline uint64_t bits_at(const uint8_t *data, int64_t size, int64_t position) {
    const uint64_t byte = (uint64_t)position >> 3;
    uint64_t word = 0;
    if (byte + 8 <= (uint64_t)size) memcpy(&word, data + byte, 8);
    else if (byte < (uint64_t)size) memcpy(&word, data + byte, size - byte);
    return word >> (position & 7);
}

static inline float level_of(const Table *table, uint32_t code) {
    const int segment = code >> table->shift & (SEGMENTS - 1);
    return table->start[segment] + table->step[segment] * (code & ((1 << table->shift) - 1));
}

static inline __attribute__((always_inline)) void fill_table(Table *table, const Coded *coded, int width) {
    const int shift = width > 3 ? width - 3 : 0, run = 1 << shift, used = 1 << (width - shift);
    const float even = (coded->origins ? 1.0f : 2.0f) / (1 << width);
    float ends[2 * SEGMENTS];
    for (int k = 0; coded->levels && k < 2 * SEGMENTS; k++)
        ends[k] = from_half(coded->levels[2 * SEGMENTS * (width - coded->width) + k]);
    table->width = width, table->shift = shift;
    for (int k = 0; k < SEGMENTS; k++) {
        const int s = k & (used - 1);
        table->start[k] = table->start[k + SEGMENTS] =
            coded->levels ? ends[2 * s] : even * s * run + (coded->origins ? 0 : even / 2 - 1);
        table->step[k] = table->step[k + SEGMENTS] =
            coded->levels ? (ends[2 * s + 1] - ends[2 * s]) / (run > 1 ? run - 1 : 1) : even;
    }
    for (int code = 0; width <= WIDEST_LISTED && code < 1 << WIDEST_LISTED; code++)
        table->listed[code] = level_of(table, code);
    for (uint32_t lane = 0; lane < 16; lane++) { /* wider codes are read eight at a time */
        const uint32_t bit = (width <= WIDEST_LISTED ? lane : lane % 8) * width;
        table->bytes[lane] = bit / 8 * 0x01010101 + 0x03020100, table->bit[lane] = bit % 8;
    }
}

static void open_reader(Reader *reader, const Coded *coded, int *status) {
    reader->coded = coded, reader->status = status;
    reader->row = reader->start = reader->filled = 0;
    reader->unit = coded ? ldexpf(1, (int)coded->exponent) : 0;
}

static inline float row_scale(const Reader *reader, int64_t row) {
    const Coded *coded = reader->coded;
    if (!coded->scales) return reader->unit;
    return entry(coded->scale, coded->scales > 1 ? row : 0, coded->scale_format) * reader->unit;
}

/* Moves to a row, and gives its table; or NULL if it has none, or its codes are not all there. */
static inline __attribute__((always_inline)) const Table *seek_row(Reader *reader, int64_t row) {
    const Coded *coded = reader->coded;
    const int64_t n = coded->columns, width = coded->widths ? coded->widths[row] : coded->width;
    const int64_t size = (width * n + 7) / 8, marked = row - row % ROWS_PER_MARK;
    if (!coded->widths) {
        reader->start = row * size;
    } else {
        if (row < reader->row || marked > reader->row)
            reader->row = marked, reader->start = coded->marks[row / ROWS_PER_MARK];
        for (; reader->row < row; reader->row++)
            reader->start += (coded->widths[reader->row] * n + 7) / 8;
    }
    const int has_table = width >= coded->width && width <= WIDEST &&
                          (!coded->levels || width < coded->width + coded->tables);
    const int64_t beyond = coded->code_bytes - reader->start - size;
    if (!has_table || (row + 1 < coded->rows ? beyond < 0 : beyond)) {
        *reader->status = DAMAGED;
        return NULL;
    }
    if (!(reader->filled >> width & 1)) fill_table(&reader->tables[width], coded, (int)width);
    reader->filled |= 1 << width;
    return &reader->tables[width];
}
