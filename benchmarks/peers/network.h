/* The model x⁺ = [B A] z + D f(z) and its Jacobian at one stage, in float64, for z = [u, x].
 *
 * The compiler is given the sizes: NX, NU, WIDTHS (of z, of each hidden layer and of f), NF (f's
 * again), WIDEST, IS_TANH (for each hidden layer; else it is ReLU), and EACH_HIDDEN(F), which
 * expands to F(0) F(1) ... So every loop below has constant bounds, and a tile stays in registers.
 */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif

#define INLINE static inline __attribute__((always_inline))
#define ON_CACHE_LINE __attribute__((aligned(64)))
#define UNROLLED _Pragma("GCC unroll 8")
#define CEILING(a, b) (((a) + (b) - 1) / (b))
#define PADDED(count) (CEILING(count, LANES) * LANES)

typedef double Vector __attribute__((vector_size(8 * LANES), may_alias));
typedef int64_t Bits __attribute__((vector_size(8 * LANES)));

static const int width[] = {WIDTHS}, is_tanh[] = {IS_TANH};

enum {
    NZ = NX + NU,
    HIDDEN = sizeof is_tanh / sizeof *is_tanh,
    STRIDE = PADDED(WIDEST), /* between the rows of a scratch matrix */
    /* A tile has 8 to 12 sums: enough to hide an FMA's latency, and few enough for 16 registers. */
    MOST_ROWS = 6,
    MOST_VECTORS = 8,
    JACOBIAN_ROWS = CEILING(NF, CEILING(NF, MOST_ROWS)),
    JACOBIAN_VECTORS = JACOBIAN_ROWS == 1 ? 8 : JACOBIAN_ROWS == 2 ? 4 : JACOBIAN_ROWS <= 4 ? 3 : 2,
};

typedef struct {
    double *forward, *backward; /* the transposed weight and the weight, each in panels */
    double bias[STRIDE] ON_CACHE_LINE;
} Layer;

typedef struct {
    Layer layers[HIDDEN + 1];
    double last_weight[NF][STRIDE] ON_CACHE_LINE;
    double linear[NX][PADDED(NZ)] ON_CACHE_LINE; /* [B A] */
    double *linear_forward;
    struct { int count, column[NF]; double value[NF]; } D[NX]; /* the entries that are not zero */
} Model;

/* Copy a matrix into panels of `vectors` vectors' width, each of which a tile reads in order. */
static double *in_panels(const double *matrix, int rows, int columns, int row_step, int column_step,
                         int vectors) {
    const size_t bytes = CEILING(sizeof(double) * rows * PADDED(columns), 64) * 64;
    double *panels = aligned_alloc(64, bytes), *next = panels;
    for (int first = 0; first < columns; first += vectors * LANES)
        for (int i = 0; i < rows; i++)
            for (int j = first; j < first + vectors * LANES && j < PADDED(columns); j++)
                *next++ = j < columns ? matrix[i * row_step + j * column_step] : 0;
    return panels;
}

/* `arrays` are [B A], D, and each layer's weight and bias, all row by row. */
Model *model_create(const double **arrays) {
    Model *model = memset(aligned_alloc(64, sizeof(Model)), 0, sizeof(Model));
    const double *linear = *arrays++, *D = *arrays++;
    model->linear_forward = in_panels(linear, NZ, NX, 1, NZ, MOST_VECTORS);
    for (int i = 0; i < NX; i++) {
        memcpy(model->linear[i], linear + i * NZ, sizeof(double) * NZ);
        for (int j = 0; j < NF; j++)
            if (D[i * NF + j] != 0) {
                model->D[i].column[model->D[i].count] = j;
                model->D[i].value[model->D[i].count++] = D[i * NF + j];
            }
    }
    for (int l = 0; l <= HIDDEN; l++) {
        const int in = width[l], out = width[l + 1];
        const double *weight = *arrays++, *bias = *arrays++;
        model->layers[l].forward = in_panels(weight, in, out, 1, in, MOST_VECTORS);
        model->layers[l].backward = in_panels(weight, out, in, in, 1, JACOBIAN_VECTORS);
        memcpy(model->layers[l].bias, bias, sizeof(double) * out);
        for (int i = 0; l == HIDDEN && i < NF; i++)
            memcpy(model->last_weight[i], weight + i * in, sizeof(double) * in);
    }
    return model;
}

void model_destroy(Model *model) {
    for (int l = 0; l <= HIDDEN; l++) {
        free(model->layers[l].forward);
        free(model->layers[l].backward);
    }
    free(model->linear_forward);
    free(model);
}

/* The neurons that a sum runs over: those in `index`, or else the first `count`. */
typedef struct {
    const int *index;
    int count;
} Terms;

INLINE void tile(const int rows, const int vectors, const double *left, const double *panel,
                 Terms terms, const double *bias, double *out) {
    Vector sums[MOST_ROWS][MOST_VECTORS];
    UNROLLED for (int i = 0; i < rows; i++)
        UNROLLED for (int v = 0; v < vectors; v++)
            sums[i][v] = bias ? ((const Vector *)bias)[v] : (Vector){0};
    for (int term = 0; term < terms.count; term++) {
        const long k = terms.index ? terms.index[term] : term;
        const Vector *weights = (const Vector *)panel + k * vectors;
        UNROLLED for (int i = 0; i < rows; i++)
            UNROLLED for (int v = 0; v < vectors; v++)
                sums[i][v] += left[i * STRIDE + k] * weights[v];
    }
    UNROLLED for (int i = 0; i < rows; i++)
        UNROLLED for (int v = 0; v < vectors; v++)
            ((Vector *)(out + i * STRIDE))[v] = sums[i][v];
}

INLINE void times_panel(const int rows, const int vectors, const double *left, const double *panel,
                        Terms terms, const double *bias, double *out) {
    const int whole = rows / JACOBIAN_ROWS * JACOBIAN_ROWS;
    for (int i = 0; i < whole; i += JACOBIAN_ROWS)
        tile(JACOBIAN_ROWS, vectors, left + i * STRIDE, panel, terms, bias, out + i * STRIDE);
    if (whole < rows)
        tile(rows - whole, vectors, left + whole * STRIDE, panel, terms, bias,
             out + whole * STRIDE);
}

/* out (rows, columns) = left (rows, inner) times the matrix in `panels`, plus any `bias`. */
INLINE void product(const int rows, const int inner, const int columns, const int vectors,
                    const double *left, const double *panels, Terms terms, const double *bias,
                    double *out) {
    const int step = vectors * LANES, whole = PADDED(columns) / step * step;
    for (int j = 0; j < whole; j += step)
        times_panel(rows, vectors, left, panels + j * inner, terms, bias ? bias + j : 0, out + j);
    if (whole < columns)
        times_panel(rows, (PADDED(columns) - whole) / LANES, left, panels + whole * inner, terms,
                    bias ? bias + whole : 0, out + whole);
}

/* tanh |x| = (1 − e) / (1 + e), where e = exp(−2 |x|) = 2ᵏ exp(r) and |r| ≤ ln 2 / 2. */
INLINE Vector vector_tanh(Vector x) {
    const double rounding = 0x1.8p52; /* a sum with it has the nearest integer in its low bits */
    const Bits sign = (Bits)x & INT64_MIN;
    const Vector size = (Vector)((Bits)x ^ sign), largest = (Vector){0} + 20;
    const Bits is_large = size > largest;
    const Vector power = -2 * (Vector)((is_large & (Bits)largest) | (~is_large & (Bits)size));
    const Vector k = power * 1.4426950408889634 + rounding;
    const Vector r = power - (k - rounding) * 0.6931471805599453, r2 = r * r;
    Vector even = r2 * (1. / 3628800) + 1. / 40320, odd = r2 * (1. / 39916800) + 1. / 362880;
    even = (((even * r2 + 1. / 720) * r2 + 1. / 24) * r2 + 1. / 2) * r2 + 1;
    odd = (((odd * r2 + 1. / 5040) * r2 + 1. / 120) * r2 + 1. / 6) * r2 + 1;
    const Vector e = (Vector)((Bits)(even + r * odd) + ((Bits)k << 52));
    return (Vector)((Bits)((1 - e) / (1 + e)) | sign);
}

/* A ReLU layer only lists the neurons that are on. Later sums skip the others. */
INLINE Terms activate(const int l, double *values, int *on) {
    int count = 0;
    if (is_tanh[l]) {
        for (int v = 0; v < CEILING(width[l + 1], LANES); v++)
            ((Vector *)values)[v] = vector_tanh(((Vector *)values)[v]);
        return (Terms){0, width[l + 1]};
    }
    for (int j = 0; j < width[l + 1]; j++) {
        on[count] = j;
        count += values[j] > 0;
    }
    return (Terms){on, count};
}

/* From f's slopes by layer l's neurons to those by its inputs. `scaled` is scratch. */
INLINE void pull_back(const int l, const Model *model, const double *values, Terms terms,
                      const double *slopes, double *scaled, double *out) {
    for (int v = 0; is_tanh[l] && v < CEILING(width[l + 1], LANES); v++) {
        const Vector value = ((const Vector *)values)[v], slope = 1 - value * value;
        for (int i = 0; i < NF; i++)
            ((Vector *)(scaled + i * STRIDE))[v] =
                ((const Vector *)(slopes + i * STRIDE))[v] * slope;
    }
    product(NF, width[l + 1], width[l], JACOBIAN_VECTORS, is_tanh[l] ? scaled : slopes,
            model->layers[l].backward, terms, 0, out);
}

int jacobian_stride(void) { return PADDED(NZ); }

/* Write x⁺ (NX), and its Jacobian by z in NX rows that are `jacobian_stride()` apart. */
void model_evaluate(const Model *model, const double *z, double *next, double *jacobian) {
    double values[HIDDEN][STRIDE] ON_CACHE_LINE;
    double f[STRIDE] ON_CACHE_LINE, linear[STRIDE] ON_CACHE_LINE;
    double slopes[2][NF * STRIDE] ON_CACHE_LINE, scaled[NF * STRIDE] ON_CACHE_LINE;
    int on[HIDDEN][STRIDE];
    Terms terms[HIDDEN + 1] = {{0, NZ}};

#define AFFINE(l, out)                                                                             \
    product(1, width[l], width[l + 1], MOST_VECTORS, l ? values[l ? l - 1 : 0] : z,                \
            model->layers[l].forward, terms[l], model->layers[l].bias, out);
#define FORWARD(l) AFFINE(l, values[l]) terms[l + 1] = activate(l, values[l], on[l]);
    EACH_HIDDEN(FORWARD)
    AFFINE(HIDDEN, f)
    product(1, NZ, NX, MOST_VECTORS, z, model->linear_forward, terms[0], 0, linear);

    const double *pulled = model->last_weight[0];
#define BACKWARD(back)                                                                             \
    pull_back(HIDDEN - 1 - back, model, values[HIDDEN - 1 - back], terms[HIDDEN - back], pulled,   \
              scaled, slopes[back % 2]);                                                           \
    pulled = slopes[back % 2];
    EACH_HIDDEN(BACKWARD)

    for (int i = 0; i < NX; i++) {
        Vector row[CEILING(NZ, LANES)];
        memcpy(row, model->linear[i], sizeof row);
        for (int entry = 0; entry < model->D[i].count; entry++) {
            const int j = model->D[i].column[entry];
            linear[i] += model->D[i].value[entry] * f[j];
            for (int v = 0; v < CEILING(NZ, LANES); v++)
                row[v] += model->D[i].value[entry] * ((const Vector *)(pulled + j * STRIDE))[v];
        }
        memcpy(jacobian + i * PADDED(NZ), row, sizeof row);
        next[i] = linear[i];
    }
}
