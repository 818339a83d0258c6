/* The products of gating.c for one instruction set. The includer defines
 *   NAME    which adds the set's name to a function's
 *   TARGET  the function attribute that enables it
 *   LANES   the floats in a vector */

#define INLINE static inline __attribute__((always_inline)) TARGET
#define EACH_ROW _Pragma("GCC unroll 4") for (int row = 0; row < ROWS; row++)
#define floats NAME(floats)
#define doubles NAME(doubles)

typedef float floats __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef double doubles __attribute__((vector_size(4 * LANES), aligned(8), may_alias));

INLINE floats NAME(load)(const void *array, int64_t index, int format) {
    if (format == FLOAT32) return *(const floats *)((const float *)array + index);
#if LANES == 8
    const __m128i bits = _mm_loadu_si128((const __m128i *)((const uint16_t *)array + index));
    if (format == FLOAT16) return _mm256_cvtph_ps(bits);
    return (floats)_mm256_slli_epi32(_mm256_cvtepu16_epi32(bits), 16);
#else
    floats loaded = {0};
    for (int lane = 0; lane < LANES; lane++) loaded[lane] = entry(array, index + lane, format);
    return loaded;
#endif
}

INLINE doubles NAME(load_wide)(const void *array, int64_t index, int format) {
#if LANES == 8
    if (format == FLOAT32) return _mm256_cvtps_pd(_mm_loadu_ps((const float *)array + index));
    const __m128i bits = _mm_loadl_epi64((const __m128i *)((const uint16_t *)array + index));
    if (format == FLOAT16) return _mm256_cvtps_pd(_mm_cvtph_ps(bits));
    return _mm256_cvtps_pd(_mm_castsi128_ps(_mm_unpacklo_epi16(_mm_setzero_si128(), bits)));
#else
    return (doubles){entry(array, index, format), entry(array, index + 1, format)};
#endif
}

/* The products of x with the ROWS rows of a matrix that begin at `starts`. */
#define DEFINE_DOTS(dots, real, vector, load)                                                   \
    INLINE void NAME(dots)(const void *matrix, const int64_t *starts, const real *x,            \
                           int64_t length, int format, real *result) {                          \
        enum { WIDTH = sizeof(vector) / sizeof(real) };                                         \
        vector even[ROWS] = {{0}}, odd[ROWS] = {{0}};                                           \
        int64_t i = 0;                                                                          \
        for (; i + 2 * WIDTH <= length; i += 2 * WIDTH) EACH_ROW {                              \
            const vector *own = (const vector *)(x + i);                                        \
            even[row] += NAME(load)(matrix, starts[row] + i, format) * own[0];                  \
            odd[row] += NAME(load)(matrix, starts[row] + i + WIDTH, format) * own[1];           \
        }                                                                                       \
        EACH_ROW {                                                                              \
            const vector both = even[row] + odd[row];                                           \
            real sum = both[0];                                                                 \
            for (int lane = 1; lane < WIDTH; lane++) sum += both[lane];                         \
            for (int64_t j = i; j < length; j++) sum += entry(matrix, starts[row] + j, format) * x[j]; \
            result[row] = sum;                                                                  \
        }                                                                                       \
    }

DEFINE_DOTS(dots, float, floats, load)
DEFINE_DOTS(wide_dots, double, doubles, load_wide)

/* Scores are doubles, so that the order of their sums does not decide which units are picked. */
INLINE void NAME(wide_product)(const void *matrix, int64_t first, int64_t end, const double *x,
                               int64_t length, int format, double *result) {
    for (int64_t i = first; i < end; i += ROWS) {
        int64_t starts[ROWS];
        double sums[ROWS];
        EACH_ROW starts[row] = least(i + row, end - 1) * length;
        NAME(wide_dots)(matrix, starts, x, length, format, sums);
        EACH_ROW result[least(i + row, end - 1) - first] = sums[row];
    }
}

INLINE void NAME(thin_product)(const Call *call, int64_t part, int format) {
    const Layer *layer = call->layer;
    const int64_t first = boundary(call, layer->rank, part, ROWS);
    const int64_t end = boundary(call, layer->rank, part + 1, ROWS);
    for (int64_t token = 0; token < layer->tokens; token++)
        NAME(wide_product)(layer->down, first, end, call->wide_input + token * layer->inputs,
                           layer->inputs, format, call->thin + token * layer->rank + first);
}

INLINE void NAME(picked_in_block)(const Call *call, int64_t token, int64_t first, int64_t end,
                                  int format) {
    const Layer *layer = call->layer;
    float *output = layer->output + token * layer->outputs;
    double scores[BLOCK];
    int64_t picked[BLOCK], count = 0;
    NAME(wide_product)(layer->up, first, end, call->thin + token * layer->rank, layer->rank,
                       format, scores);
    for (int64_t unit = first; unit < end; unit++) {
        const double score = scores[unit - first] + entry(layer->offset, unit, format);
        output[unit] = (float)layer->closed;
        picked[count] = unit;
        count += !(score <= 0); /* NaN picks, and so reaches the output */
    }
    for (int64_t i = 0; i < count; i += ROWS) {
        int64_t units[ROWS], starts[ROWS];
        float sums[ROWS];
        EACH_ROW units[row] = picked[least(i + row, count - 1)];
        EACH_ROW starts[row] = units[row] * layer->inputs;
        NAME(dots)(layer->weight, starts, layer->input + token * layer->inputs, layer->inputs,
                   format, sums);
        EACH_ROW output[units[row]] =
            sums[row] + (layer->bias ? entry(layer->bias, units[row], format) : 0);
    }
}

INLINE void NAME(picked_units)(const Call *call, int64_t part, int format) {
    const Layer *layer = call->layer;
    const int64_t end = boundary(call, layer->outputs, part + 1, BLOCK);
    for (int64_t first = boundary(call, layer->outputs, part, BLOCK); first < end; first += BLOCK)
        for (int64_t token = 0; token < layer->tokens; token++)
            NAME(picked_in_block)(call, token, first, least(first + BLOCK, end), format);
}

/* Add the weights of `count` units, each times its input, to the outputs from first to end. */
INLINE void NAME(add_rows)(const Layer *layer, const float *input, const int64_t *units,
                           int64_t count, float *output, int64_t first, int64_t end, int format) {
    const void *weight = layer->weight;
    int64_t starts[ROWS], i = first;
    float factors[ROWS];
    EACH_ROW starts[row] = units[row < count ? row : 0] * layer->outputs;
    EACH_ROW factors[row] = row < count ? input[units[row]] : 0;
    for (; i + LANES <= end; i += LANES) {
        floats sum = *(floats *)(output + i);
        EACH_ROW sum += NAME(load)(weight, starts[row] + i, format) * factors[row];
        *(floats *)(output + i) = sum;
    }
    for (; i < end; i++) EACH_ROW output[i] += entry(weight, starts[row] + i, format) * factors[row];
}

INLINE void NAME(fired_units)(const Call *call, int64_t part, int format) {
    const Layer *layer = call->layer;
    const int64_t first = boundary(call, layer->outputs, part, 16);
    const int64_t end = boundary(call, layer->outputs, part + 1, 16);
    for (int64_t token = 0; token < layer->tokens; token++) {
        const float *input = layer->input + token * layer->inputs;
        float *output = layer->output + token * layer->outputs;
        for (int64_t i = first; i < end; i++)
            output[i] = layer->bias ? entry(layer->bias, i, format) : 0;
        for (int64_t start = 0; start < layer->inputs; start += STRETCH) {
            int64_t fired[STRETCH], count = 0;
            for (int64_t unit = start; unit < least(start + STRETCH, layer->inputs); unit++) {
                fired[count] = unit;
                count += input[unit] != 0;
            }
            for (int64_t i = 0; i < count; i += ROWS)
                NAME(add_rows)(layer, input, fired + i, count - i, output, first, end, format);
        }
    }
}

/* A copy of each task for each format, which is then known when compiling. */
#define DEFINE_TASK(task, format) \
    static TARGET void NAME(task##format)(void *call, int64_t part) { NAME(task)(call, part, format); }
#define DEFINE_TASKS(format) \
    DEFINE_TASK(thin_product, format) DEFINE_TASK(picked_units, format) DEFINE_TASK(fired_units, format)
#define TASKS(format) {NAME(thin_product##format), NAME(picked_units##format), NAME(fired_units##format)}

DEFINE_TASKS(FLOAT32)
DEFINE_TASKS(BFLOAT16)
DEFINE_TASKS(FLOAT16)
static const Tasks NAME(tasks)[FORMATS] = {TASKS(FLOAT32), TASKS(BFLOAT16), TASKS(FLOAT16)};

#undef NAME
#undef TARGET
#undef LANES
