# What every engine shares: claims, options, limits, the best point, history, threads and SIMD.
