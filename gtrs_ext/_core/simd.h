/* Short vectors of doubles for Cython code, and run-time selection of AVX2. See simd.pxd. */
#ifndef GTRS_SIMD_H
#define GTRS_SIMD_H

#include <stdlib.h>

/* Dispatch needs the loader's ifunc support. GCC 12 and Clang 19 can ask for AVX2 and FMA together,
 * as an architecture level. An older Clang can ask for only one feature. */
#if !defined(__x86_64__) || !defined(__GLIBC__)
#define GTRS_CLONED
#elif __clang_major__ >= 19 || (!defined(__clang__) && __GNUC__ >= 12)
#define GTRS_CLONED __attribute__((target_clones("arch=x86-64-v3", "default")))
#elif __clang_major__ >= 14
#define GTRS_CLONED __attribute__((target_clones("avx2", "default")))
#else
#define GTRS_CLONED
#endif

#if defined(__GNUC__)
#if defined(__clang__) /* warns if Cython says `inline` too; GCC warns if nobody does */
#define GTRS_INLINED __attribute__((always_inline))
#else
#define GTRS_INLINED inline __attribute__((always_inline))
#endif
#define GTRS_LANES 4
typedef double gtrs_lanes __attribute__((vector_size(32)));
typedef double gtrs_unaligned __attribute__((vector_size(32), aligned(8), may_alias));
#define gtrs_load(p) (*(const gtrs_unaligned *)(p))
#define gtrs_store(p, v) (*(gtrs_unaligned *)(p) = (v))
#define gtrs_splat(s) ((gtrs_lanes){(s), (s), (s), (s)})
#define gtrs_gather(p, i) ((gtrs_lanes){(p)[(i)[0]], (p)[(i)[1]], (p)[(i)[2]], (p)[(i)[3]]})
#define gtrs_total(v) (((v)[0] + (v)[2]) + ((v)[1] + (v)[3]))
#define gtrs_prefetch(p) __builtin_prefetch(p)
#else
#define GTRS_INLINED __inline
#define GTRS_LANES 1
typedef double gtrs_lanes;
#define gtrs_load(p) (*(p))
#define gtrs_store(p, v) (*(p) = (v))
#define gtrs_splat(s) (s)
#define gtrs_gather(p, i) ((p)[(i)[0]])
#define gtrs_total(v) (v)
#define gtrs_prefetch(p) ((void)0)
#endif

#endif
