/* gtrs_fma(a, b, c) is a b + c, with the product not rounded. It never calls the C library.
 *
 * Proofs rely on gtrs_fma(a, b, -(a * b)) being exactly the product's rounding error, barring
 * underflow. The C standard promises that of `fma`, but MinGW's does not deliver it.
 */
#ifndef GTRS_FMA_H
#define GTRS_FMA_H

#include <math.h>
#include <stdint.h>
#include <string.h>

/* x rounded to 26 bits, so that the rest also has at most 26. Unlike Veltkamp's splitting by a
 * product, this needs no headroom, and a compiler that fuses operations cannot spoil it. */
static inline double gtrs_leading_half(double x) {
    uint64_t bits;
    memcpy(&bits, &x, sizeof(x));
    bits = (bits + ((uint64_t)1 << 26)) >> 27 << 27;
    memcpy(&x, &bits, sizeof(x));
    return x;
}

/* a b - rounded, where `rounded` is the computed product. Every operation is exact (Dekker). */
static inline double gtrs_product_error(double a, double b, double rounded) {
    double a1 = gtrs_leading_half(a), a2 = a - a1, b1 = gtrs_leading_half(b), b2 = b - b1;
    return (((a1 * b1 - rounded) + a1 * b2) + a2 * b1) + a2 * b2;
}

/* For where the instruction cannot be used. It is exact where c cancels the rounded product, and
 * otherwise within a unit in the last place. */
static inline double gtrs_emulated_fma(double a, double b, double c) {
    double product = a * b, error = gtrs_product_error(a, b, product), sum = product + c;
    if (!isfinite(sum)) return sum;
    if (!isfinite(error)) /* a half was rounded up past the largest double */
        error = 4 * (fabs(a) > fabs(b) ? gtrs_product_error(a / 4, b, product / 4)
                                       : gtrs_product_error(a, b / 4, product / 4));
    double part = sum - product;
    return sum + (((product - (sum - part)) + (c - part)) + error);
}

#if defined(__GNUC__) && (defined(__FMA__) || defined(__aarch64__) || defined(__FP_FAST_FMA))

#define gtrs_fma __builtin_fma /* always the instruction */

#elif defined(__GNUC__) && defined(__x86_64__) && defined(__GLIBC__) /* where simd.h dispatches */

/* In a function that is compiled for AVX2 the builtin becomes the instruction, and can be
 * vectorised. Elsewhere it becomes a call of the symbol `fma`. The function below takes that name
 * within its own object file, so that the call never reaches the C library. */
#define gtrs_fma __builtin_fma

static double gtrs_called_fma(double, double, double) __asm__("fma") __attribute__((used));

static double gtrs_called_fma(double a, double b, double c) {
    if (!__builtin_cpu_supports("fma")) return gtrs_emulated_fma(a, b, c);
    __asm__("vfmadd213sd %2, %1, %0" : "+x"(a) : "x"(b), "x"(c));
    return a;
}

#else

#define gtrs_fma gtrs_emulated_fma

#endif
#endif
