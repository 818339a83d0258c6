/* Parts run on torch's OpenMP team, or with a pool of helpers that nobody waits for: the caller takes
 * every part that no helper has begun. Each calling thread has a pool, which ends when it does. */

#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <time.h>

#include "threads.h"

/* In nanoseconds. */
enum {
    /* How long each side looks before it sleeps. Waking takes tens of microseconds; but only a core
     * that falls idle takes over a thread which waits for another. */
    HELPER_PATIENCE = 200000, CALLER_PATIENCE = 50000,
    /* Helpers that have cost more time than they saved rest for so many times that loss. */
    LOSS_ALLOWED = 1000000, REST_PER_LOSS = 30, LONGEST_REST = 300000000, MOST_SAVED = 10000000,
};

typedef struct {
    Task task; /* these three are read only after a claim, and stay while a part is unfinished */
    void *context;
    int parts;
    atomic_int unclaimed, unfinished, asleep, caller_is_asleep, ending;
    _Atomic int64_t worked; /* the CPU time of the present parts */
    int64_t saved, resting_until;
    pthread_mutex_t lock;
    pthread_cond_t work, done;
    int count;
    pthread_t helpers[MOST_PARTS];
} Pool;

static int64_t nanoseconds(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

static void run_part(Pool *pool, int part) {
    const int64_t before = nanoseconds(CLOCK_THREAD_CPUTIME_ID);
    pool->task(pool->context, part);
    pool->worked += nanoseconds(CLOCK_THREAD_CPUTIME_ID) - before;
    pool->unfinished--;
}

static void run_unclaimed(Pool *pool) {
    for (int left; (left = pool->unclaimed) > 0;)
        if (atomic_compare_exchange_weak(&pool->unclaimed, &left, left - 1))
            run_part(pool, pool->parts - left);
}

static void wake(Pool *pool, pthread_cond_t *sleepers, int count) {
    pthread_mutex_lock(&pool->lock); /* whoever is about to sleep has then done so */
    pthread_mutex_unlock(&pool->lock);
    while (count--) pthread_cond_signal(sleepers);
}

static void *help(void *data) {
    Pool *pool = data;
    while (!pool->ending) {
        const int64_t end = nanoseconds(CLOCK_MONOTONIC) + HELPER_PATIENCE;
        while (!pool->unclaimed && nanoseconds(CLOCK_MONOTONIC) < end) sched_yield();
        if (!pool->unclaimed) {
            pthread_mutex_lock(&pool->lock);
            pool->asleep++;
            if (!pool->unclaimed && !pool->ending) pthread_cond_wait(&pool->work, &pool->lock);
            pool->asleep--;
            pthread_mutex_unlock(&pool->lock);
        }
        run_unclaimed(pool);
        if (pool->caller_is_asleep && !pool->unfinished) wake(pool, &pool->done, 1);
    }
    return NULL;
}

static void await_helpers(Pool *pool) {
    const int64_t end = nanoseconds(CLOCK_MONOTONIC) + CALLER_PATIENCE;
    while (pool->unfinished && nanoseconds(CLOCK_MONOTONIC) < end) {}
    if (!pool->unfinished) return;
    pthread_mutex_lock(&pool->lock);
    pool->caller_is_asleep = 1;
    while (pool->unfinished) pthread_cond_wait(&pool->done, &pool->lock);
    pool->caller_is_asleep = 0;
    pthread_mutex_unlock(&pool->lock);
}

static pthread_key_t own_pool;
static int has_key;

static void end_pool(void *data) {
    Pool *pool = data;
    pool->ending = 1;
    wake(pool, &pool->work, pool->count);
    while (pool->count) pthread_join(pool->helpers[--pool->count], NULL);
    pthread_cond_destroy(&pool->work), pthread_cond_destroy(&pool->done);
    pthread_mutex_destroy(&pool->lock);
    free(pool);
}

/* A forked process has none of the helpers. */
static void forget_pool(void) { pthread_setspecific(own_pool, NULL); }

__attribute__((constructor)) static void prepare_pools(void) {
    has_key = !pthread_key_create(&own_pool, end_pool) && !pthread_atfork(NULL, NULL, forget_pool);
}

/* This thread's pool, with as many of these helpers as the system grants; or NULL. */
static Pool *pool_with(int helpers) {
    if (!has_key) return NULL;
    Pool *pool = pthread_getspecific(own_pool);
    if (!pool) {
        if (!(pool = malloc(sizeof *pool))) return NULL;
        *pool = (Pool){.lock = PTHREAD_MUTEX_INITIALIZER,
                       .work = PTHREAD_COND_INITIALIZER, .done = PTHREAD_COND_INITIALIZER};
        pthread_setspecific(own_pool, pool);
    }
    while (pool->count < helpers && pool->count < MOST_PARTS &&
           !pthread_create(pool->helpers + pool->count, NULL, help, pool))
        pool->count++;
    return pool;
}

static void run_with_pool(Pool *pool, int helpers, Task task, void *context, int parts, int64_t began) {
    pool->task = task, pool->context = context, pool->parts = parts;
    pool->worked = 0;
    pool->unfinished = parts;
    pool->unclaimed = parts - 1;
    const int missing = helpers - (pool->count - pool->asleep);
    if (missing > 0) wake(pool, &pool->work, missing);
    run_part(pool, 0); /* always the same one, whose data may still be in this core's cache */
    run_unclaimed(pool);
    await_helpers(pool);

    const int64_t ended = nanoseconds(CLOCK_MONOTONIC);
    pool->saved += pool->worked - (ended - began);
    if (pool->saved > MOST_SAVED) pool->saved = MOST_SAVED;
    if (pool->saved < -LOSS_ALLOWED) {
        const int64_t rest = -pool->saved * REST_PER_LOSS;
        pool->resting_until = ended + (rest < LONGEST_REST ? rest : LONGEST_REST);
        pool->saved = 0;
    }
}

typedef struct {
    Task task;
    void *context;
    int64_t parts;
    atomic_int next;
} Queue;

static void drain(void *data) {
    Queue *queue = data;
    for (int part; (part = queue->next++) < queue->parts;) queue->task(queue->context, part);
}

void run_parts(const Machine *machine, Task task, void *context, int64_t parts) {
    const int helpers = (int)(parts < machine->threads ? parts : machine->threads) - 1;
    Queue queue = {task, context, parts, 0};
    if (helpers > 0 && machine->parallel) {
        /* Always the whole team: GNU OpenMP ends and restarts threads when its size changes. */
        machine->parallel(drain, &queue, (unsigned)machine->threads, 0);
        return;
    }
    Pool *pool = helpers > 0 ? pool_with(helpers) : NULL;
    const int64_t now = pool ? nanoseconds(CLOCK_MONOTONIC) : 0;
    if (pool && now >= pool->resting_until)
        run_with_pool(pool, helpers, task, context, (int)parts, now);
    else
        drain(&queue);
}
