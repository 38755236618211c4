/* A thread's floating-point mode: how it rounds, and whether it flushes tiny numbers to zero.
 *
 * Each thread has its own, and libraries change it, as torch.set_flush_denormal does. A helper
 * takes on its caller's for each part, so that a result does not depend on who computed it.
 */
#ifndef GTRS_TEAM_FLOAT_H
#define GTRS_TEAM_FLOAT_H

#if defined(__x86_64__) || defined(_M_X64)

#include <xmmintrin.h>

#define STATUS_FLAGS 0x3fu /* the bits of the register that only record past exceptions */

typedef unsigned FloatMode;

static inline FloatMode float_mode(void) { return _mm_getcsr() & ~STATUS_FLAGS; }

static inline void set_float_mode(FloatMode mode) {
    if (mode != float_mode()) _mm_setcsr(mode);
}

#elif defined(__aarch64__) && defined(__GNUC__)

typedef unsigned long long FloatMode;

static inline FloatMode float_mode(void) {
    FloatMode mode;
    __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
    return mode;
}

static inline void set_float_mode(FloatMode mode) {
    if (mode != float_mode()) __asm__ volatile("msr fpcr, %0" : : "r"(mode) : "memory");
}

#else

#include <fenv.h>

typedef fenv_t FloatMode;

static inline FloatMode float_mode(void) {
    FloatMode mode;
    fegetenv(&mode);
    return mode;
}

static inline void set_float_mode(FloatMode mode) { fesetenv(&mode); }

#endif
#endif
