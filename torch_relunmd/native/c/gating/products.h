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
INLINE void NAME(dots)(const void *matrix, const int64_t *starts, const float *x, int64_t length,
                       int format, float *result) {
    floats sums[ROWS] = {{0}}, others[ROWS] = {{0}};
    int64_t i = 0;
    for (; i + 2 * LANES <= length; i += 2 * LANES) EACH_ROW {
        const floats *own = (const floats *)(x + i);
        sums[row] += NAME(load)(matrix, starts[row] + i, format) * own[0];
        others[row] += NAME(load)(matrix, starts[row] + i + LANES, format) * own[1];
    }
    if (i + LANES <= length) {
        EACH_ROW sums[row] += NAME(load)(matrix, starts[row] + i, format) * *(const floats *)(x + i);
        i += LANES;
    }
    EACH_ROW sums[row] += others[row];
#if LANES == 8
    const __m256 halves =
        _mm256_hadd_ps(_mm256_hadd_ps(sums[0], sums[1]), _mm256_hadd_ps(sums[2], sums[3]));
    _mm_storeu_ps(result, _mm256_castps256_ps128(halves) + _mm256_extractf128_ps(halves, 1));
#else
    EACH_ROW result[row] = (sums[row][0] + sums[row][1]) + (sums[row][2] + sums[row][3]);
#endif
    for (; i < length; i++) EACH_ROW result[row] += entry(matrix, starts[row] + i, format) * x[i];
}

INLINE double NAME(wide_dot)(const void *matrix, int64_t start, const double *x, int64_t length,
                             int format) {
    enum { WIDTH = LANES / 2 };
    doubles sums[ROWS] = {{0}};
    int64_t i = 0;
    for (; i + ROWS * WIDTH <= length; i += ROWS * WIDTH) EACH_ROW {
        const int64_t own = i + row * WIDTH;
        sums[row] += NAME(load_wide)(matrix, start + own, format) * *(const doubles *)(x + own);
    }
    const doubles all = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    double sum = 0;
    for (int lane = 0; lane < WIDTH; lane++) sum += all[lane];
    for (; i < length; i++) sum += entry(matrix, start + i, format) * x[i];
    return sum;
}

INLINE void NAME(thin_product)(const Call *call, int64_t part, int format) {
    const Layer *layer = call->layer;
    const int64_t inputs = layer->inputs, rank = layer->rank;
    for (int64_t i = boundary(call, rank, part, 1); i < boundary(call, rank, part + 1, 1); i++)
        for (int64_t token = 0; token < layer->tokens; token++) {
            const double *x = call->wide_input + token * inputs;
            const double sum = NAME(wide_dot)(layer->down, i * inputs, x, inputs, format);
            call->wide_thin[token * rank + i] = sum;
            call->thin[token * rank + i] = (float)sum;
        }
}

/* List the units from first to end whose score is above 0, or NaN; return their number. */
INLINE int64_t NAME(pick)(const Call *call, int64_t token, int64_t first, int64_t end, int format,
                          int64_t *picked) {
    const Layer *layer = call->layer;
    const int64_t rank = layer->rank;
    float products[BLOCK], size = 0;
    for (int64_t unit = first; unit < end; unit += ROWS) {
        int64_t starts[ROWS];
        float *own = products + (unit - first);
        EACH_ROW starts[row] = least(unit + row, end - 1) * rank;
        NAME(dots)(layer->up, starts, call->thin + token * rank, rank, format, own);
        size += (fabsf(own[0]) + fabsf(own[1])) + (fabsf(own[2]) + fabsf(own[3]));
    }
    int64_t count = 0;
    for (int64_t unit = first; unit < end; unit++) {
        const float offset = entry(layer->offset, unit, format);
        double score = products[unit - first] + offset;
        /* A close call is settled in 64 bits, as in torch, so that rounding does not decide it. */
        if (__builtin_expect(fabs(score) < CLOSE_CALL * size, 0))
            score = offset + NAME(wide_dot)(layer->up, unit * rank, call->wide_thin + token * rank,
                                            rank, format);
        picked[count] = unit;
        count += !(score <= 0);
    }
    return count;
}

INLINE void NAME(picked_in_block)(const Call *call, int64_t token, int64_t first, int64_t end,
                                  int format) {
    const Layer *layer = call->layer;
    float *output = layer->output + token * layer->outputs;
    int64_t picked[BLOCK];
    const int64_t count = NAME(pick)(call, token, first, end, format, picked);
    for (int64_t unit = first; unit < end; unit++) output[unit] = (float)layer->closed;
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
    /* The parts share out the tokens if there are plenty, and else the outputs. */
    const int whole = layer->tokens >= 4 * call->parts;
    const int64_t first = whole ? 0 : boundary(call, layer->outputs, part, 16);
    const int64_t end = whole ? layer->outputs : boundary(call, layer->outputs, part + 1, 16);
    for (int64_t token = whole ? part : 0; token < layer->tokens; token += whole ? call->parts : 1) {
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
