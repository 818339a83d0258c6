/* Attention through a gate. nn/attention_gates/gate.py has the same in torch, and explains it. */
#ifndef NMD_ATTENTION_JOB_H
#define NMD_ATTENTION_JOB_H

#include <math.h>

#include "../formats.h"

/* native/attention.py mirrors these two structs. The last axis is contiguous; strides are bytes. */
typedef struct {
    char *data;
    int64_t batch, head, row, format;
} Heads;

typedef struct {
    Heads query, keys, values;
    Heads codes;   /* int8, a row for each channel, with CODE_STEP bytes to spare */
    Heads allowed; /* a flag for each query and key, or NULL */
    float *output; /* (batch, queries, heads, group, value_width) */
    const float *query_map, *key_map; /* (heads, width, rank) */
    const float *key_offset;          /* (heads, rank) */
    const float *value_map;           /* (heads, rank + 1, value_width) */
    const int64_t *budgets;
    int64_t batch, heads, group, queries, length, width, value_width, rank;
    int64_t coded; /* keys that have their codes; the others get them here */
    int64_t sinks, recent, dense_up_to;
    double scale, prior;
} Attention;

enum {
    CODE_STEP = 64,   /* keys scored at a time, at the most */
    ROWS_AT_ONCE = 48, /* keys or values widened at a time; a multiple of BAND */
    DEEPEST = 60,     /* a score counts as at most so far below the best, so that none underflows */
};

static inline char *row_of(const Heads *all, int64_t sample, int64_t head, int64_t row) {
    return all->data + sample * all->batch + head * all->head + row * all->row;
}

#endif
