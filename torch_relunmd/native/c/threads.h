/* Run numbered parts of a job on several threads. The result depends on the number of parts,
 * never on which thread took which. */
#ifndef NMD_THREADS_H
#define NMD_THREADS_H

#include <pthread.h>

#include "job.h"

enum { MOST_PARTS = 256 };

typedef void (*Task)(void *context, int64_t part);

typedef struct {
    Task task;
    void *context;
    int64_t parts, next;
} Queue;

static void drain(void *data) {
    Queue *queue = data;
    int64_t part;
    while ((part = __atomic_fetch_add(&queue->next, 1, __ATOMIC_RELAXED)) < queue->parts)
        queue->task(queue->context, part);
}

static void *drain_thread(void *data) {
    drain(data);
    return NULL;
}

static void run_parts(const Machine *machine, Task task, void *context, int64_t parts) {
    Queue queue = {task, context, parts, 0};
    if (parts == 1) {
        drain(&queue);
    } else if (machine->parallel) {
        /* Always the whole team: GNU OpenMP ends and restarts threads when its size changes. */
        machine->parallel(drain, &queue, (unsigned)machine->threads, 0);
    } else {
        pthread_t helpers[MOST_PARTS];
        int started = 0;
        while (started < parts - 1 && started < machine->threads - 1 && started < MOST_PARTS &&
               !pthread_create(&helpers[started], NULL, drain_thread, &queue))
            started++;
        drain(&queue);
        while (started) pthread_join(helpers[--started], NULL);
    }
}

#endif
