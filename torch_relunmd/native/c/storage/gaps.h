/* Rising indices, coded by their gaps: a bucket's number in unary, and the gap's rank within it. */

enum { MOST_BUCKETS = 56, WIDEST_BUCKET = 48, ENTRIES_PER_MARK = 256 };

/* A place in the code. `next` is the last index plus one. */
typedef struct {
    int64_t next, bucket_bit, rank_bit;
} Mark;

typedef struct {
    const uint8_t *widths, *buckets, *ranks;
    int64_t bucket_count, bucket_bytes, rank_bytes;
    Mark at;
    int64_t stop, room, found;
    int64_t *out;
} Gaps;

/* The next indices below gaps->stop, at most gaps->room of them. */
static int next_indices(Gaps *gaps) {
    int64_t firsts[MOST_BUCKETS + 1], count = 0, *restrict out = gaps->out;
    const Gaps code = *gaps;
    Mark at = code.at;
    gaps->found = firsts[0] = 0;
    if (code.bucket_count > MOST_BUCKETS) return DAMAGED;
    for (int64_t k = 0; k < code.bucket_count; k++) {
        if (code.widths[k] > WIDEST_BUCKET) return DAMAGED;
        firsts[k + 1] = firsts[k] + ((int64_t)1 << code.widths[k]);
    }
    for (uint64_t unary = 0; count < code.room;) {
        if (!unary) unary = bits_at(code.buckets, code.bucket_bytes, at.bucket_bit);
        if (!unary) break;
        const int bucket = __builtin_ctzll(unary);
        if (bucket >= code.bucket_count) return DAMAGED;
        const int width = code.widths[bucket];
        const uint64_t rank = bits_at(code.ranks, code.rank_bytes, at.rank_bit) & ((1ull << width) - 1);
        const int64_t index = at.next + firsts[bucket] + (int64_t)rank;
        if (index >= code.stop) break;
        out[count++] = index;
        at = (Mark){index + 1, at.bucket_bit + bucket + 1, at.rank_bit + width};
        unary >>= bucket + 1;
    }
    gaps->at = at, gaps->found = count;
    return DONE;
}

/* The last of `count` marks that has passed no index from `first` on. */
static int64_t mark_before(const Mark *marks, int64_t count, int64_t first) {
    int64_t low = 0;
    for (int64_t step = count; step > 1;) {
        step = (step + 1) / 2;
        if (low + step < count && marks[low + step].next <= first) low += step;
    }
    return low;
}
