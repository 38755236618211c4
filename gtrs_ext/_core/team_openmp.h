/* Asks the OpenMP runtimes that other libraries have loaded about the calling thread.
 *
 * gtrs links to no runtime, and starts none. But a solve inside a caller's parallel region should
 * use one thread, and only the caller's runtime knows of that region.
 */
#ifndef GTRS_TEAM_OPENMP_H
#define GTRS_TEAM_OPENMP_H

#include <ctype.h>

#define MOST_RUNTIMES 8 /* wheels may each bring their own copy */

typedef struct {
    Library library;
    int (*in_parallel)(void);
    int (*max_threads)(void);
    int (*known_threads)(void *); /* only in LLVM's and Intel's */
    int (*proc_bind)(void);       /* only from OpenMP 4 on */
} Runtime;

typedef struct {
    Runtime each[MOST_RUNTIMES];
    int count;
} Runtimes;

static int starts_with(const char *text, const char *prefix) {
    while (*prefix != 0 && tolower((unsigned char)*text) == *prefix) text++, prefix++;
    return *prefix == 0;
}

static void add_if_runtime(const char *path, void *context) {
    Runtimes *runtimes = context;
    const char *slash = strrchr(path, '/'), *name = slash == NULL ? path : slash + 1;
    if (runtimes->count == MOST_RUNTIMES
        || !(starts_with(name, "libgomp") || starts_with(name, "libomp")
             || starts_with(name, "libiomp") || starts_with(name, "vcomp")))
        return;
    Runtime found = {hold_library(path)};
    if (found.library == NULL) return;
    for (int i = 0; i < runtimes->count; i++)
        if (runtimes->each[i].library == found.library) return;
    found.in_parallel = (int (*)(void))find_function(found.library, "omp_in_parallel");
    found.max_threads = (int (*)(void))find_function(found.library, "omp_get_max_threads");
    found.proc_bind = (int (*)(void))find_function(found.library, "omp_get_proc_bind");
    found.known_threads =
        (int (*)(void *))find_function(found.library, "__kmpc_global_num_threads");
    if (found.in_parallel != NULL && found.max_threads != NULL)
        runtimes->each[runtimes->count++] = found;
}

static void find_runtimes(Runtimes *runtimes) { visit_libraries(add_if_runtime, runtimes); }

/* Any standard function would start LLVM's runtime, and starting a second copy of it aborts the
 * process. `known_threads` only reads a counter, which is 0 until its owner has started it. */
static int is_running(const Runtime *runtime) {
    return runtime->known_threads == NULL || runtime->known_threads(NULL) > 0;
}

/* 1 inside a parallel region, and otherwise no more than any runtime would give a new region. */
static int openmp_limit(const Runtimes *runtimes, int limit) {
    for (int i = 0; i < runtimes->count; i++) {
        const Runtime *runtime = &runtimes->each[i];
        if (!is_running(runtime)) continue;
        int allowed = runtime->in_parallel() ? 1 : runtime->max_threads();
        if (allowed < limit) limit = allowed;
    }
    return limit;
}

/* With OMP_PROC_BIND, a runtime ties the caller to one of its places. Helpers may use them all. */
static void add_openmp_places(const Runtimes *runtimes, Cores *cores) {
#ifdef __linux__
    int ids[CPU_SETSIZE];
    for (int i = 0; i < runtimes->count; i++) {
        const Runtime *runtime = &runtimes->each[i];
        if (runtime->proc_bind == NULL || !is_running(runtime) || !runtime->proc_bind()) continue;
        int (*places)(void) = find_function(runtime->library, "omp_get_num_places");
        int (*size_of)(int) = find_function(runtime->library, "omp_get_place_num_procs");
        void (*ids_of)(int, int *) = find_function(runtime->library, "omp_get_place_proc_ids");
        if (places == NULL || size_of == NULL || ids_of == NULL) continue;
        for (int place = 0; place < places() && size_of(place) <= CPU_SETSIZE; place++) {
            ids_of(place, ids);
            for (int j = 0; j < size_of(place); j++) CPU_SET(ids[j], cores);
        }
    }
#endif
}

#endif
