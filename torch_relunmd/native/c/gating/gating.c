/* The two linear layers around a gated ReLU. Each reads only the weights of the units that
 * matter. A token's result depends neither on the other tokens nor on the threads. */

#include <math.h>
#include <stdlib.h>
#include <string.h>
#ifdef __x86_64__
#include <immintrin.h>
#endif

#include "../formats.h"
#include "../job.h"
#include "../threads.h"

/* native/gating.py mirrors this struct. All arrays are contiguous. */
typedef struct {
    const float *input; /* (tokens, inputs) */
    float *output;      /* (tokens, outputs) */
    const void *weight; /* a row for each unit */
    const void *bias;   /* or NULL */
    int64_t tokens, inputs, outputs, format;
    const void *down, *up, *offset; /* the predictor: (rank, inputs), (outputs, rank), (outputs) */
    int64_t rank;
    double closed; /* the output of a unit that is not picked */
} Layer;

enum {
    ROWS = 4,                /* of weights, read side by side */
    BLOCK = 64,              /* units whose weights stay in the cache from one token to the next */
    TILE = 64,               /* tokens that share each reading of those weights */
    STRETCH = 1024,          /* inputs searched at once for those that are not zero */
    WORK_PER_PART = 1 << 15, /* multiplications below which another thread does not pay */
};

/* Of a score, over the summed sizes of its block's products: far above any rounding error. */
static const float CLOSE_CALL = 1e-5f;

typedef struct {
    const Layer *layer;
    int64_t parts;
    double *wide_input, *wide_thin; /* (tokens, inputs) and (tokens, rank) */
    float *thin;
} Call;

typedef struct {
    Task thin_product, picked_units, fired_units;
} Tasks;

static inline int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

/* Where a part's share of `length` begins; shares are multiples of `unit`. */
static inline int64_t boundary(const Call *call, int64_t length, int64_t part, int64_t unit) {
    return least((length + unit - 1) / unit * part / call->parts * unit, length);
}

#define NAME(name) name##_portable
#define TARGET
#define LANES 4
#include "products.h"

#ifdef __x86_64__
/* Memory sets the pace, so wider vectors would gain nothing. */
#define NAME(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma,f16c")))
#define LANES 8
#include "products.h"
#endif

static const Tasks *tasks_for(const Machine *machine, const Layer *layer) {
#ifdef __x86_64__
    if (machine->instructions) return &tasks_avx2[layer->format];
#endif
    return &tasks_portable[layer->format];
}

static void run(const Machine *machine, Task task, Call *call, int64_t work) {
    call->parts = least(least(machine->threads, MOST_PARTS), work / WORK_PER_PART + 1);
    run_parts(machine, task, call, call->parts);
}

/* These return 1 if memory ran out, else 0. */

int nmd_gated_linear(const Machine *machine, const Layer *layer) {
    const int64_t most = least(layer->tokens, TILE), inputs = layer->inputs, rank = layer->rank;
    double *scratch = malloc(sizeof(double) * (size_t)(most * (inputs + 2 * rank)));
    if (!scratch) return 1;
    Layer tile = *layer;
    Call call = {&tile, 1, scratch, scratch + most * inputs,
                 (float *)(scratch + most * (inputs + rank))};
    const Tasks *tasks = tasks_for(machine, layer);
    for (int64_t first = 0; first < layer->tokens; first += TILE) {
        tile.tokens = least(TILE, layer->tokens - first);
        tile.input = layer->input + first * inputs;
        tile.output = layer->output + first * layer->outputs;
        for (int64_t i = 0; i < tile.tokens * inputs; i++) scratch[i] = tile.input[i];
        run(machine, tasks->thin_product, &call, tile.tokens * inputs * rank);
        run(machine, tasks->picked_units, &call, tile.tokens * inputs * layer->outputs / 4);
    }
    free(scratch);
    return 0;
}

int nmd_sparse_input_linear(const Machine *machine, const Layer *layer) {
    Call call = {layer, 1, NULL, NULL, NULL};
    const int64_t work = layer->tokens * layer->inputs * layer->outputs / 16;
    run(machine, tasks_for(machine, layer)->fired_units, &call, work);
    return 0;
}
