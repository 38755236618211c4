/* Seconds on a monotonic clock that resolves well under a microsecond. */
#ifndef GTRS_CLOCK_H
#define GTRS_CLOCK_H

#ifdef _WIN32

/* These repeat windows.h, whose macros, such as `near` and `small`, would clash with our names. */
union _LARGE_INTEGER;
__declspec(dllimport) int __stdcall QueryPerformanceCounter(union _LARGE_INTEGER *);
__declspec(dllimport) int __stdcall QueryPerformanceFrequency(union _LARGE_INTEGER *);

static inline double gtrs_seconds(void) {
    long long ticks, frequency;
    QueryPerformanceCounter((union _LARGE_INTEGER *)&ticks);
    QueryPerformanceFrequency((union _LARGE_INTEGER *)&frequency);
    return (double)ticks / (double)frequency;
}

#else

#include <time.h>

static inline double gtrs_seconds(void) {
    struct timespec now;
#ifdef __APPLE__ /* whose CLOCK_MONOTONIC counts whole microseconds */
    clock_gettime(CLOCK_UPTIME_RAW, &now);
#else
    clock_gettime(CLOCK_MONOTONIC, &now);
#endif
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

#endif
#endif
