/* Make a shortlist: for each row, the columns where WH + offset is above zero, or NaN. */
#ifndef NMD_SCREEN_H
#define NMD_SCREEN_H

/* Gives one word of bits for each row from `top` on, for the 64 columns from `first` on. */
typedef void (*Signs)(const Screen *screen, int64_t top, int64_t height, int64_t first, uint64_t *bits);

typedef struct {
    const Screen *screen;
    Signs signs, bound_signs;
    int64_t parts, row_room;
    int64_t used;   /* of the list's capacity */
    int32_t *found; /* for each part, SCREEN_ROWS rows of row_room, and one to sort in */
} Screening;

/* Append first + the index of each set bit. Returns the new count; `room` once it is too full. */
static inline int64_t note_columns(int32_t *found, int64_t count, int64_t room, uint64_t bits,
                                   int64_t first) {
    if (count + 64 >= room) return room;
    do { /* four at a time, since a branch for each would be unpredictable */
        UNROLL for (int k = 0; k < 4; k++) {
            found[count] = (int32_t)(first + __builtin_ctzll(bits | (uint64_t)1 << 63));
            count += bits != 0;
            bits &= bits - 1;
        }
    } while (bits);
    return count;
}

/* Keep those of a row's columns that are not below zero in the fine factors. Returns their count. */
static int64_t sift_row(const Screen *screen, int64_t row, int32_t *found, int64_t count) {
    typedef float four __attribute__((vector_size(16), aligned(4), may_alias));
    const int64_t rank = screen->fine_rank;
    const four *w = (const four *)(screen->fine_W + row * rank);
    int64_t kept = 0;
    for (int64_t k = 0; k < count; k++) {
        const four *h = (const four *)(screen->fine_Ht + found[k] * rank);
        const float *ahead = screen->fine_Ht + found[least(k + 8, count - 1)] * rank;
        __builtin_prefetch(ahead), __builtin_prefetch(ahead + 16);
        four even = {0}, odd = {0};
        for (int64_t j = 0; j < rank / 4; j += 2) even += w[j] * h[j], odd += w[j + 1] * h[j + 1];
        even += odd;
        found[kept] = found[k];
        kept += !(even[0] + even[1] + even[2] + even[3] + screen->fine_offset <= 0);
    }
    return kept;
}

/* Give a row's columns their own indices, and sort them a byte at a time. Returns their count. */
static int64_t restore_order(const Screen *screen, int64_t row, int32_t *found, int64_t count,
                             int32_t *spare) {
    int64_t kept = 0;
    for (int64_t k = 0; k < count; k++) {
        found[kept] = (int32_t)screen->column_order[found[k]];
        kept += !screen->upper || found[kept] > row;
    }
    for (int shift = 0; (screen->columns - 1) >> shift; shift += 8) {
        int32_t starts[257] = {0};
        for (int64_t k = 0; k < kept; k++) starts[((spare[k] = found[k]) >> shift & 255) + 1]++;
        for (int digit = 0; digit < 256; digit++) starts[digit + 1] += starts[digit];
        for (int64_t k = 0; k < kept; k++) found[starts[spare[k] >> shift & 255]++] = spare[k];
    }
    return kept;
}

/* Move one row's columns into the shortlist. */
static void keep_row(Screening *job, int64_t row, const int32_t *found, int64_t count) {
    const Shortlist *list = &job->screen->list;
    int64_t start = 0;
    int whole = count == job->row_room;
    if (!whole) {
        start = __atomic_fetch_add(&job->used, count, __ATOMIC_RELAXED);
        whole = start + count > job->screen->capacity;
    }
    if (whole) start = count = 0;
    if (count) memcpy(list->columns + start, found, count * sizeof(int32_t));
    list->starts[row] = start, list->stops[row] = start + count, list->whole_rows[row] = whole;
}

/* Note the positive entries of some rows, among the 64 columns from `first` on. */
static inline void search_block(const Screening *job, int64_t top, int64_t height, int64_t first,
                                int32_t *found, int64_t *counts) {
    const int64_t room = job->row_room;
    const uint64_t inside = bits_below(job->screen->columns - first);
    uint64_t bits[SCREEN_ROWS];
    job->signs(job->screen, top, height, first, bits);
    for (int64_t i = 0; i < height; i++)
        if (bits[i] & inside)
            counts[i] = note_columns(found + i * room, counts[i], room, bits[i] & inside, first);
}

/* Search only those clusters of 64 columns that the bounds leave open, for each band of rows. */
static void search_clusters(const Screening *job, int64_t top, int64_t height, int32_t *found,
                            int64_t *counts) {
    const Screen *bounds = job->screen->bounds;
    for (int64_t first = 0; first < bounds->columns; first += 64) {
        uint64_t bits[SCREEN_ROWS], open[SCREEN_ROWS / BAND] = {0}, any = 0;
        job->bound_signs(bounds, top, height, first, bits);
        for (int64_t i = 0; i < height; i++) open[i / BAND] |= bits[i], any |= bits[i];
        for (any &= bits_below(bounds->columns - first); any; any &= any - 1) {
            const int cluster = __builtin_ctzll(any);
            for (int64_t i = 0; i < height; i += BAND)
                if (open[i / BAND] >> cluster & 1)
                    search_block(job, top + i, least(BAND, height - i), 64 * (first + cluster),
                                 found + i * job->row_room, counts + i);
        }
    }
}

static int screen_rows(void *context, int64_t part, int64_t step) {
    Screening *job = context;
    const Screen *screen = job->screen;
    const int64_t m = screen->rows, n = screen->columns, room = job->row_room;
    int32_t *found = job->found + part * (SCREEN_ROWS + 1) * room;
    const int64_t top = (step * job->parts + part) * SCREEN_ROWS;
    if (top >= m) return 0;
    const int64_t height = least(SCREEN_ROWS, m - top);
    int64_t counts[SCREEN_ROWS] = {0};
    if (screen->bounds)
        search_clusters(job, top, height, found, counts);
    else
        for (int64_t j = screen->upper ? top / 64 * 64 : 0; j < n; j += 64)
            search_block(job, top, height, j, found, counts);
    for (int64_t i = 0; i < height; i++) {
        const int64_t row = row_at(&screen->list, top + i);
        int32_t *columns = found + i * room;
        if (screen->fine_W && counts[i] < room) counts[i] = sift_row(screen, top + i, columns, counts[i]);
        if (screen->bounds && counts[i] < room)
            counts[i] = restore_order(screen, row, columns, counts[i], found + SCREEN_ROWS * room);
        keep_row(job, row, columns, counts[i]);
    }
    return 1;
}

static int screen_with(Signs signs, Signs bound_signs, Machine *machine, const Screen *screen) {
    const double work = (double)screen->rows * screen->columns * (screen->rank + 8);
    Screening job = {screen, signs, bound_signs};
    job.parts = parts_for(machine, work, divide_up(screen->rows, SCREEN_ROWS));
    job.row_room = screen->columns / WHOLE_ROW_SHARE + 65;
    job.found = malloc(job.parts * (SCREEN_ROWS + 1) * job.row_room * sizeof(int32_t));
    if (!job.found) return 1;
    const int failed = run_steps(machine, screen_rows, &job, job.parts);
    free(job.found);
    return failed;
}

#ifdef __x86_64__
/* Signs for factors of one byte each, four products in an instruction. That takes one side
 * without a sign, so H comes with 128 added. */
static __attribute__((target("avx512f,avx512bw,avx512vnni"))) void
byte_signs(const Screen *screen, int64_t top, int64_t height, int64_t first, uint64_t *bits) {
    const int64_t rank = screen->rank;
    for (int64_t band = 0; band < height; band += BAND) {
        const int8_t *W = (const int8_t *)screen->W + (top + band) * rank;
        const uint8_t *H = (const uint8_t *)screen->H + first * rank;
        __m512i sums[BAND][4];
        UNROLL for (int i = 0; i < BAND; i++)
            UNROLL for (int v = 0; v < 4; v++)
                sums[i][v] = _mm512_set1_epi32(screen->row_offsets[top + band + i]);
        int64_t k = 0;
        do {
            __m512i h[4];
            UNROLL for (int v = 0; v < 4; v++) h[v] = _mm512_loadu_si512(H + 64 * (k + v));
            UNROLL for (int i = 0; i < BAND; i++) {
                int32_t four;
                memcpy(&four, W + i * rank + k, 4);
                const __m512i w = _mm512_set1_epi32(four);
                /* With the intrinsic, GCC copies and spills the sums, which halves the speed. */
                UNROLL for (int v = 0; v < 4; v++)
                    __asm__("vpdpbusd %2, %1, %0" : "+v"(sums[i][v]) : "v"(h[v]), "v"(w));
            }
        } while ((k += 4) < rank);
        UNROLL for (int i = 0; i < BAND; i++) {
            __mmask16 above[4];
            UNROLL for (int v = 0; v < 4; v++)
                above[v] = _mm512_cmpgt_epi32_mask(sums[i][v], _mm512_setzero_si512());
            bits[band + i] = _mm512_kunpackd(_mm512_kunpackw(above[3], above[2]),
                                             _mm512_kunpackw(above[1], above[0]));
        }
    }
}

/* The same with AVX2, two products in an instruction and sums of 16 bits. Those may wrap on the
 * way, since the whole sum fits. W holds each pair twice, so that loading it needs no shuffle. */
static __attribute__((target("avx2"))) void
byte_pair_signs(const Screen *screen, int64_t top, int64_t height, int64_t first, uint64_t *bits) {
    const int64_t rank = screen->rank;
    for (int64_t band = 0; band < height; band += BAND)
        for (int half = 0; half < 2; half++) {
            const int8_t *W = (const int8_t *)screen->W + (top + band) * 2 * rank;
            const uint8_t *H = (const uint8_t *)screen->H + first * rank + 64 * half;
            __m256i sums[BAND][2];
            UNROLL for (int i = 0; i < BAND; i++)
                sums[i][0] = sums[i][1] = _mm256_set1_epi16((short)screen->row_offsets[top + band + i]);
            int64_t k = 0;
            do {
                const __m256i *h = (const __m256i *)(H + 64 * k);
                const __m256i low = _mm256_loadu_si256(h), high = _mm256_loadu_si256(h + 1);
                UNROLL for (int i = 0; i < BAND; i++) {
                    int32_t pairs;
                    memcpy(&pairs, W + 2 * (i * rank + k), 4);
                    __m256i w = _mm256_set1_epi32(pairs), product;
                    /* With intrinsics, GCC reorders these and runs out of registers. */
                    __asm__("vpmaddubsw %2, %4, %3; vpaddw %3, %0, %0;"
                            "vpmaddubsw %2, %5, %2; vpaddw %2, %1, %1"
                            : "+x"(sums[i][0]), "+x"(sums[i][1]), "+x"(w), "=&x"(product)
                            : "x"(low), "x"(high));
                }
            } while ((k += 2) < rank);
            UNROLL for (int i = 0; i < BAND; i++) {
                /* Packing keeps each sign, but interleaves the two vectors. */
                const __m256i packed = _mm256_packs_epi16(sums[i][0], sums[i][1]);
                const __m256i ordered = _mm256_permute4x64_epi64(packed, 0xD8);
                const uint32_t above =
                    _mm256_movemask_epi8(_mm256_cmpgt_epi8(ordered, _mm256_setzero_si256()));
                memcpy((char *)(bits + band + i) + 4 * half, &above, 4);
            }
        }
}
#endif

#endif
