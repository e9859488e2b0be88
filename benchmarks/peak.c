/* Independent fused multiply-adds in the widest registers: the most that a core can compute.
 * NUMBER is float or double. */
#if defined(__AVX512F__)
#define BYTES 64
#elif defined(__AVX__)
#define BYTES 32
#else
#define BYTES 16
#endif

typedef NUMBER Vector __attribute__((vector_size(BYTES)));

#ifdef __aarch64__
enum { SUMS = 24 }; /* enough to keep every unit busy, and few enough to stay in registers */
#else
enum { SUMS = 12 };
#endif

static volatile NUMBER half = 0.5; /* the compiler must not know it */
static volatile Vector result;

/* Return the number of floating-point operations that were done. */
long multiply_and_add(long repeats) {
    const Vector factor = (Vector){0} + half;
    Vector sums[SUMS];
    for (int i = 0; i < SUMS; i++) sums[i] = factor * (NUMBER)i;
    for (long repeat = 0; repeat < repeats; repeat++) {
#pragma GCC unroll 24
        for (int i = 0; i < SUMS; i++) sums[i] = sums[i] * factor + factor;
    }
    for (int i = 0; i < SUMS; i++) result = sums[i];
    return 2 * repeats * SUMS * (BYTES / sizeof(NUMBER));
}
