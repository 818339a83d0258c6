/* Rising indices, coded by their gaps: a bucket's number in unary, and the gap's rank within it. */

enum { MOST_BUCKETS = 56, WIDEST_BUCKET = 48 };

typedef struct {
    const uint8_t *widths, *buckets, *ranks;
    int64_t bucket_count, bucket_bytes, rank_bytes;
    int64_t bucket_bit, rank_bit, next; /* the cursor: `next` is the last index plus one */
    int64_t stop, room, found;
    int64_t *out;
} Gaps;

static int next_indices(Gaps *gaps, int64_t *restrict out, int64_t room, int64_t *found) {
    int64_t firsts[MOST_BUCKETS + 1] = {0}, count = 0;
    const Gaps own = *gaps;
    int64_t bucket_bit = own.bucket_bit, rank_bit = own.rank_bit, next = own.next;
    if (own.bucket_count > MOST_BUCKETS) return DAMAGED;
    for (int64_t k = 0; k < own.bucket_count; k++) {
        if (own.widths[k] > WIDEST_BUCKET) return DAMAGED;
        firsts[k + 1] = firsts[k] + ((int64_t)1 << own.widths[k]);
    }
    for (uint64_t unary = 0; count < room;) {
        if (!unary) unary = bits_at(own.buckets, own.bucket_bytes, bucket_bit);
        if (!unary) break;
        const int bucket = __builtin_ctzll(unary);
        if (bucket >= own.bucket_count) return DAMAGED;
        const int width = own.widths[bucket];
        const uint64_t rank = bits_at(own.ranks, own.rank_bytes, rank_bit) & ((1ull << width) - 1);
        const int64_t index = next + firsts[bucket] + (int64_t)rank;
        if (index >= own.stop) break;
        out[count++] = index;
        next = index + 1, rank_bit += width, bucket_bit += bucket + 1, unary >>= bucket + 1;
    }
    gaps->bucket_bit = bucket_bit, gaps->rank_bit = rank_bit, gaps->next = next;
    *found = count;
    return DONE;
}
