/* Turn codes into floats. Included once for each instruction set, with NAME, TARGET and LANES. */

typedef float NAME(vector) __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef uint32_t NAME(words) __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
#define vector NAME(vector)
#define words NAME(words)
#define AT(pointer) (*(vector *)(pointer))

#if LANES > 4
#if LANES == 16
#define BYTES_AT(p) _mm512_broadcast_i32x4(_mm_loadu_si128((const void *)(p)))
#define PICK_BYTES(bytes, index) ((words)_mm512_shuffle_epi8(bytes, (__m512i)(index)))
#define PICK(table, index) ((vector)_mm512_permutexvar_ps((__m512i)(index), table))
#define HALVES_AT(p) ((vector)_mm512_cvtph_ps(_mm256_loadu_si256((const void *)(p))))
#define FLOATS(whole) ((vector)_mm512_cvtepi32_ps((__m512i)(whole)))
#define WIDEST_PICKED WIDEST_LISTED
#else
#define BYTES_AT(p) _mm256_broadcastsi128_si256(_mm_loadu_si128((const void *)(p)))
#define PICK_BYTES(bytes, index) ((words)_mm256_shuffle_epi8(bytes, (__m256i)(index)))
#define PICK(table, index) ((vector)_mm256_permutevar8x32_ps(table, (__m256i)(index)))
#define HALVES_AT(p) ((vector)_mm256_cvtph_ps(_mm_loadu_si128((const void *)(p))))
#define FLOATS(whole) ((vector)_mm256_cvtepi32_ps((__m256i)(whole)))
#define WIDEST_PICKED 3
#endif

/* The levels of a vector of codes. Eight take `width` whole bytes, and 16 bytes are read for them.
 * `is_narrow` is a constant. */
INLINE vector NAME(levels_at)(const int is_narrow, const Table *restrict table, const uint8_t *codes) {
    __auto_type data = BYTES_AT(codes);
#if LANES == 16
    if (!is_narrow) data = _mm512_mask_blend_epi64(0xf0, data, BYTES_AT(codes + table->width));
#endif
    const words code = PICK_BYTES(data, *(words *)table->bytes) >> *(words *)table->bit;
#if LANES == 16
    if (is_narrow) return _mm512_permutex2var_ps(AT(table->listed), (__m512i)code, AT(table->listed + 16));
#else
    if (is_narrow) return PICK(AT(table->listed), code);
#endif
    const words shift = (words){0} + (uint32_t)table->shift, segment = code >> shift;
    return PICK(AT(table->start), segment) + PICK(AT(table->step), segment) * FLOATS(code & ((1 << shift) - 1));
}

INLINE void NAME(decode_vectors)(const int is_narrow, const Table *restrict table, const uint8_t *codes,
                                 int64_t count, float scale, const uint16_t *scales, float *restrict out) {
    for (int64_t j = 0; j < count; j += LANES, codes += LANES / 8 * table->width) {
        vector level = NAME(levels_at)(is_narrow, table, codes) * scale;
        if (scales) level *= HALVES_AT(scales + j);
        AT(out + j) = level;
    }
}
#endif

INLINE void NAME(decode_scalars)(const Reader *reader, const Table *table, int64_t first,
                                 int64_t count, float scale, const uint16_t *scales, float *out) {
    const int width = table->width, in_a_word = width <= 7 ? 8 : 3;
    for (int64_t j = 0; j < count;) {
        const int64_t bit = 8 * reader->start + (first + j) * width, end = least(j + in_a_word, count);
        uint64_t word = bits_at(reader->coded->codes, reader->coded->code_bytes, bit);
        if (width <= WIDEST_LISTED && end == j + 8) {
            UNROLL for (int k = 0; k < 8; k++, word >>= width)
                out[j++] = table->listed[word & ((1 << WIDEST_LISTED) - 1)] * scale;
        }
        for (; j < end; word >>= width) out[j++] = level_of(table, (uint32_t)word) * scale;
    }
    for (int64_t j = 0; scales && j < count; j++) out[j] *= from_half(scales[j]);
}

static TARGET void NAME(apply_groups)(const Coded *coded, int64_t row, int64_t first, int64_t count,
                                      float scale, float *out) {
    const int64_t size = coded->group, in_a_row = (coded->columns + size - 1) / size;
    for (int64_t j = 0, group = first / size; j < count; group++) {
        const int64_t end = least((group + 1) * size - first, count), place = row * in_a_row + group;
        const float step = from_half(coded->groups[place]);
        const float origin = coded->origins ? from_half(coded->origins[place]) * scale : 0;
        for (; j + LANES <= end; j += LANES) AT(out + j) = AT(out + j) * step + origin;
        for (; j < end; j++) out[j] = out[j] * step + origin;
    }
    const uint16_t *scales = coded->origins ? coded->column_scales : NULL;
    for (int64_t j = 0; scales && j < count; j++) out[j] *= from_half(scales[first + j]);
}

/* `count` values of a row from column `first` on, with `scale` in place of the row's. */
static TARGET void NAME(decode)(Reader *reader, int64_t row, int64_t first, int64_t count,
                                float scale, float *restrict out) {
    const Coded *coded = reader->coded;
    const Table *table = seek_row(reader, row);
    if (!table) return;
    /* Origins come before the columns' scales. */
    const uint16_t *scales = coded->column_scales && !coded->origins ? coded->column_scales + first : NULL;
    int64_t done = 0;
#if LANES > 4
    const int64_t width = table->width;
    const int64_t head = least(-first & 7, count), byte = reader->start + (first + head) / 8 * width;
    int64_t body = (count - head) / LANES * LANES;
    while (body && byte + (body / 8 - 1) * width + 16 > coded->code_bytes) body -= LANES;
    if (head) NAME(decode_scalars)(reader, table, first, head, scale, scales, out);
#define DECODE(is_narrow, scales) \
    NAME(decode_vectors)(is_narrow, table, coded->codes + byte, body, scale, scales, out + head)
    if (width <= WIDEST_PICKED) scales ? DECODE(1, scales + head) : DECODE(1, NULL);
    else scales ? DECODE(0, scales + head) : DECODE(0, NULL);
    done = head + body;
#endif
    if (done < count)
        NAME(decode_scalars)(reader, table, first + done, count - done, scale,
                             scales ? scales + done : NULL, out + done);
    if (coded->groups) NAME(apply_groups)(coded, row, first, count, scale, out);
}

static TARGET void NAME(decode_part)(void *context, int64_t part) {
    Work *work = context;
    const Decoding *job = work->job;
    Reader reader;
    open_reader(&reader, job->coded, &work->status);
    for (int64_t i = job->count * part / work->parts; i < job->count * (part + 1) / work->parts; i++)
        NAME(decode)(&reader, job->rows ? job->rows[i] : job->first_row + i, job->first_column,
                     job->columns, 1, job->out + i * job->columns);
}

#undef BYTES_AT
#undef PICK_BYTES
#undef PICK
#undef HALVES_AT
#undef FLOATS
#undef DECODE
