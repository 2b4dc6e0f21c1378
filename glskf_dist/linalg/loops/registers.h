/* Products whose results stay in registers. widths.h includes this file once for each LANES, NAME and TARGET. */
#define Vector NAME(Vector)
#define INNER static inline __attribute__((always_inline)) TARGET

typedef float Vector __attribute__((vector_size(LANES * sizeof(float)), aligned(sizeof(float)), may_alias));

/* Add one source row to the result rows `first` to `last`, whose weights lie `apart`. */
INNER void NAME(add_row)(const float *source, const float *weight, int apart, int first, int last, Vector *left,
                         Vector *right) {
    Vector a = *(const Vector *)source, b = *(const Vector *)(source + LANES);
#pragma GCC unroll 6
    for (int i = first; i <= last; i++) {
        left[i] += weight[apart * i] * a;
        right[i] += weight[apart * i] * b;
    }
}

/* ROWS rows of a band's product. `weight[k - i]` is the matrix's entry for result row i and source row k. */
static inline TARGET void NAME(band)(const float *source, Index step, const float *weight, Index count, Index reach,
                                     float *out, Index stride) {
    Vector left[ROWS] = {0}, right[ROWS] = {0};
    /* Away from the matrix's ends, the first and last source rows reach only some of the results. */
    Index corner = count == 2 * reach + ROWS && count >= 2 * ROWS ? ROWS - 1 : 0;
    if (corner)
#pragma GCC unroll 5
        for (int k = 0; k < ROWS - 1; k++, source += step) NAME(add_row)(source, weight++, -1, 0, k, left, right);
    for (Index k = 2 * corner; k < count; k++, source += step)
        NAME(add_row)(source, weight++, -1, 0, ROWS - 1, left, right);
    if (corner)
#pragma GCC unroll 5
        for (int k = 1; k < ROWS; k++, source += step) NAME(add_row)(source, weight++, -1, k, ROWS - 1, left, right);
#pragma GCC unroll 6
    for (int i = 0; i < ROWS; i++) {
        *(Vector *)(out + i * stride) = left[i];
        *(Vector *)(out + i * stride + LANES) = right[i];
    }
}

INNER Vector NAME(rectified)(Vector values) {
    return (Vector)((values > 0) & (__typeof__(values > 0))values);
}

/* One layer of a network, for two vectors of gaps. `weights` has a row for each input, and the layer's units across. */
INNER void NAME(layer)(const float *source, Index inputs, const float *weights, const float *biases, int units,
                       float *out) {
    int rows = MIN(units, ROWS), is_hidden = units == WIDTH;
    for (int first = 0; first < units; first += rows) {
        Vector left[ROWS], right[ROWS];
#pragma GCC unroll 6
        for (int i = 0; i < rows; i++) left[i] = right[i] = biases[first + i] + (Vector){0};
        for (Index k = 0; k < inputs; k++)
            NAME(add_row)(source + 2 * LANES * k, weights + k * units + first, 1, 0, rows - 1, left, right);
#pragma GCC unroll 6
        for (int i = 0; i < rows; i++, out += 2 * LANES) {
            *(Vector *)out = is_hidden ? NAME(rectified)(left[i]) : left[i];
            *(Vector *)(out + LANES) = is_hidden ? NAME(rectified)(right[i]) : right[i];
        }
    }
}

/* The outputs of both networks. `inputs` and `out` have rows of two vectors. */
static TARGET void NAME(forward)(const float *inputs, Index features, const float *parameters, float *out) {
    _Alignas(64) float lower[WIDTH * 2 * LANES], upper[WIDTH * 2 * LANES];
    /* Each layer holds the weights of all members, and then their biases. */
    const float *first = parameters;
    const float *second = first + MEMBERS * (features + 1) * WIDTH;
    const float *third = second + MEMBERS * (WIDTH + 1) * WIDTH;
    for (int m = 0; m < MEMBERS; m++, out += OUTPUTS * 2 * LANES) {
        NAME(layer)(inputs, features, first + m * features * WIDTH, second - (MEMBERS - m) * WIDTH, WIDTH, lower);
        NAME(layer)(lower, WIDTH, second + m * WIDTH * WIDTH, third - (MEMBERS - m) * WIDTH, WIDTH, upper);
        NAME(layer)(upper, WIDTH, third + m * WIDTH * OUTPUTS, third + (MEMBERS * WIDTH + m) * OUTPUTS, OUTPUTS, out);
    }
}

#undef Vector
#undef INNER
#undef LANES
#undef NAME
#undef TARGET
