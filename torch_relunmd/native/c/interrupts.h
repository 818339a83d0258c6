/* Long work pauses for Python's signal handlers and its time limit. It pauses only on the calling
 * thread and while no other is at work, so a handler may do anything, even call the kernel. */
#ifndef NMD_INTERRUPTS_H
#define NMD_INTERRUPTS_H

#include <time.h>

#include "threads.h"

#define SECONDS_BETWEEN_PAUSES 0.05

/* From Python's stable ABI. A ctypes callback would not do: a handler can raise before the
 * callback's first line, and ctypes drops that exception. */
int PyGILState_Ensure(void);
void PyGILState_Release(int state);
int PyErr_CheckSignals(void);
void *PyObject_CallNoArgs(void *callable);
void PyErr_Fetch(void **type, void **value, void **traceback);
void Py_DecRef(void *object);

static inline double rough_seconds(void) {
    struct timespec now;
#ifdef CLOCK_MONOTONIC_COARSE
    clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
#else
    clock_gettime(CLOCK_MONOTONIC, &now);
#endif
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

/* Pause if it is time to. Returns whether Python has raised an exception during this call. */
static int interrupted(Machine *machine) {
    void **raised = machine->raised;
    if (raised[0] || rough_seconds() < machine->next_pause) return raised[0] != NULL;
    if (machine->next_pause) {
        const int state = PyGILState_Ensure();
        if (!PyErr_CheckSignals()) Py_DecRef(PyObject_CallNoArgs(machine->check));
        PyErr_Fetch(raised, raised + 1, raised + 2);
        PyGILState_Release(state);
    }
    machine->next_pause = rough_seconds() + SECONDS_BETWEEN_PAUSES;
    return raised[0] != NULL;
}

static inline void pause_no_more(Machine *machine) { machine->next_pause = __builtin_inf(); }

/* One short step of a part. A part's steps run in order, up to the first that returns 0. */
typedef int (*Step)(void *context, int64_t part, int64_t step);

typedef struct {
    Step step;
    void *context;
    double until;
    int64_t next[MOST_PARTS]; /* each part's next step, or -1 */
} Stretch;

static void step_until_pause(void *data, int64_t part) {
    Stretch *stretch = data;
    int64_t next = stretch->next[part];
    while (next >= 0 && rough_seconds() < stretch->until)
        next = stretch->step(stretch->context, part, next) ? next + 1 : -1;
    stretch->next[part] = next;
}

/* run_parts, with pauses. Returns 1 if it gave up, else 0. */
static int run_steps(Machine *machine, Step step, void *context, int64_t parts) {
    Stretch stretch;
    stretch.step = step, stretch.context = context;
    for (int64_t part = 0; part < parts; part++) stretch.next[part] = 0;
    for (int64_t finished = 0; finished < parts;) {
        if (interrupted(machine)) return 1;
        stretch.until = machine->next_pause;
        run_parts(machine, step_until_pause, &stretch, parts);
        while (finished < parts && stretch.next[finished] < 0) finished++;
    }
    return 0;
}

#endif
