/* What team.h needs from POSIX systems, such as macOS. team_windows.h has the same names. */
#ifndef GTRS_TEAM_POSIX_H
#define GTRS_TEAM_POSIX_H

#include <dlfcn.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>
#ifdef __APPLE__
#include <mach-o/dyld.h>
#endif

#define EXPORTED __attribute__((visibility("default")))
#define NAP_NANOSECONDS 20000 /* of a caller whose helper is overdue, and may need its core */

/* Integers that threads share. Access is in sequential order, but `publish` only releases. */

typedef atomic_int Shared;

static inline int load(Shared *place) { return atomic_load(place); }
static inline void store(Shared *place, int value) { atomic_store(place, value); }
static inline void fence(void) { atomic_thread_fence(memory_order_seq_cst); }

static inline void publish(Shared *place, int value) {
    atomic_store_explicit(place, value, memory_order_release);
}

static inline int replace(Shared *place, int from, int to) {
    return atomic_compare_exchange_strong(place, &from, to);
}

/* Ways to wait, from the shortest to the longest. */

static inline void relax(void) {
#if defined(__x86_64__) || defined(__i386__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("yield");
#endif
}

static inline void yield_core(void) { sched_yield(); }

static inline void nap(void) {
    const struct timespec length = {0, NAP_NANOSECONDS};
    nanosleep(&length, NULL);
}

/* A bell wakes one thread. If nobody is waiting, the next wait returns at once. */

typedef struct {
    pthread_mutex_t mutex;
    pthread_cond_t changed;
    int has_rung;
} Bell;

static int make_bell(Bell *bell) {
    *bell = (Bell){PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, 0};
    return 1;
}

static void ring(Bell *bell) {
    pthread_mutex_lock(&bell->mutex);
    bell->has_rung = 1;
    pthread_mutex_unlock(&bell->mutex);
    pthread_cond_signal(&bell->changed);
}

static void wait_for_bell(Bell *bell) {
    pthread_mutex_lock(&bell->mutex);
    while (!bell->has_rung) pthread_cond_wait(&bell->changed, &bell->mutex);
    bell->has_rung = 0;
    pthread_mutex_unlock(&bell->mutex);
}

static void destroy_bell(Bell *bell) {
    pthread_cond_destroy(&bell->changed);
    pthread_mutex_destroy(&bell->mutex);
}

/* The cores on which a thread may run. Only Linux tells which they are. */

#ifdef __linux__

typedef cpu_set_t Cores;

static void find_own_cores(Cores *cores) {
    if (sched_getaffinity(0, sizeof(Cores), cores) != 0) CPU_ZERO(cores);
}

static int count_cores(const Cores *cores) {
    return CPU_COUNT(cores) > 0 ? CPU_COUNT(cores) : (int)sysconf(_SC_NPROCESSORS_ONLN);
}

static inline int current_core(void) { return sched_getcpu(); }

/* Linux may wake a helper on its caller's core, where the two could only take turns. The team
 * would then give up before the scheduler's own balancing has parted them. */
static void leave_core(int core) {
    cpu_set_t allowed, others;
    if (core < 0 || core != current_core() || sched_getaffinity(0, sizeof(allowed), &allowed) != 0)
        return;
    others = allowed;
    CPU_CLR(core, &others);
    if (sched_setaffinity(0, sizeof(others), &others) == 0)
        sched_setaffinity(0, sizeof(allowed), &allowed);
}

#else

typedef int Cores;

static void find_own_cores(Cores *cores) { *cores = (int)sysconf(_SC_NPROCESSORS_ONLN); }
static int count_cores(const Cores *cores) { return *cores; }
static inline int current_core(void) { return 0; }
static inline void leave_core(int core) { (void)core; }

#endif

/* Threads. team.h defines these three functions. */

static void serve(void *helper);
static void at_thread_exit(void *team);
static void before_fork(void);

typedef pthread_t Thread;

static void *enter_thread(void *helper) {
    serve(helper);
    return NULL;
}

/* False if the system refuses. The helper blocks signals, so they reach the program's threads. */
static int start_thread(Thread *thread, void *helper, const Cores *cores) {
    sigset_t blocked, before;
    sigfillset(&blocked);
    sigdelset(&blocked, SIGSEGV);
    sigdelset(&blocked, SIGBUS);
    pthread_sigmask(SIG_BLOCK, &blocked, &before);
    int started = pthread_create(thread, NULL, enter_thread, helper) == 0;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
#ifdef __linux__
    if (started && CPU_COUNT(cores) > 0) pthread_setaffinity_np(*thread, sizeof(Cores), cores);
#endif
    return started;
}

/* For a thread that has been told to end. Waiting for it ensures that none is left at a fork. */
static void finish_thread(Thread thread) { pthread_join(thread, NULL); }

/* The slot in which each thread keeps its team. */

static pthread_key_t team_key;

static int make_slot(void) {
    return pthread_key_create(&team_key, at_thread_exit) == 0
           && pthread_atfork(before_fork, NULL, NULL) == 0;
}

static inline void *read_slot(void) { return pthread_getspecific(team_key); }
static int write_slot(void *team) { return pthread_setspecific(team_key, team) == 0; }

/* The libraries that the process has loaded. */

typedef void *Library;

/* NULL unless it is loaded already. It then stays loaded. */
static Library hold_library(const char *path) { return dlopen(path, RTLD_LAZY | RTLD_NOLOAD); }
static void *find_function(Library library, const char *name) { return dlsym(library, name); }

static void visit_libraries(void (*visit)(const char *path, void *context), void *context) {
#ifdef __APPLE__
    for (uint32_t i = 0; i < _dyld_image_count(); i++) {
        const char *path = _dyld_get_image_name(i);
        if (path != NULL) visit(path, context);
    }
#else
    /* dl_iterate_phdr could deadlock: its lock may belong to a thread that waits for our GIL, as
     * in older versions of threadpoolctl, or to one that a fork has left behind. */
    FILE *maps = fopen("/proc/self/maps", "re");
    char *line = NULL, *path;
    size_t capacity = 0;
    if (maps == NULL) return;
    while (getline(&line, &capacity, maps) > 0) {
        line[strcspn(line, "\n")] = 0;
        if ((path = strchr(line, '/')) != NULL) visit(path, context);
    }
    free(line);
    fclose(maps);
#endif
}

#endif
