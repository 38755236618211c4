/* The unused rest of a workspace, from which arrays are taken in turn. See arena.pxd. */
#ifndef GTRS_ARENA_H
#define GTRS_ARENA_H

#include <stddef.h>

typedef struct {
    double *next;
    double *end;
} gtrs_arena;

#ifdef GTRS_SANITIZE

#include <math.h>
#include <sanitizer/asan_interface.h>
#include <stdio.h>
#include <stdlib.h>

#define GTRS_RED_ZONE 4                        /* doubles after each array */
#define GTRS_ARENA_SLACK (256 * GTRS_RED_ZONE) /* for more arrays than are ever held at once */

static inline double *gtrs_take(gtrs_arena *arena, ptrdiff_t count) {
    double *array = arena->next;
    if (count < 0 || count > arena->end - array) {
        fprintf(stderr, "gtrs: workspace overflow: %td doubles taken, %td left\n", count,
                arena->end - array);
        abort();
    }
    ASAN_UNPOISON_MEMORY_REGION(array, count * sizeof(double));
    ASAN_POISON_MEMORY_REGION(array + count, GTRS_RED_ZONE * sizeof(double));
    for (ptrdiff_t i = 0; i < count; i++)
        array[i] = NAN;
    arena->next += count + GTRS_RED_ZONE;
    arena->end += GTRS_RED_ZONE; /* red zones come out of the slack */
    return array;
}

#else

#define GTRS_ARENA_SLACK 0

static inline double *gtrs_take(gtrs_arena *arena, ptrdiff_t count) {
    arena->next += count;
    return arena->next - count;
}

#endif
#endif
