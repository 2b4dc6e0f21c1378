/* Float32 loops for x86-64 with AVX2, where BLAS would spend its time on zeros or on packing its arguments.
 *
 * This module is optional: compiled.py says what each function computes, and its callers have a NumPy path too.
 */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <immintrin.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define AVX2 __attribute__((target("avx2,fma")))
#define KERNEL static AVX2 void
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

enum { ROWS = 6, COLUMNS = 16, RUN = 64, PANEL = 56, LINKS = 5, CACHED_COLUMNS = 1024 };
typedef Py_ssize_t Index;

/* ROWS x COLUMNS results, held in registers. `weight[k - i]` is the matrix's entry for result row i and source row k. */
KERNEL block(const float *source, const float *weight, float *out, Index count, Index stride) {
    __m256 left[ROWS] = {0}, right[ROWS] = {0};
    for (Index k = 0; k < count; k++, source += stride) {
        __m256 a = _mm256_loadu_ps(source), b = _mm256_loadu_ps(source + 8);
#pragma GCC unroll 6
        for (int i = 0; i < ROWS; i++) {
            __m256 w = _mm256_broadcast_ss(weight + k - i);
            left[i] = _mm256_fmadd_ps(w, a, left[i]);
            right[i] = _mm256_fmadd_ps(w, b, right[i]);
        }
    }
#pragma GCC unroll 6
    for (int i = 0; i < ROWS; i++) {
        _mm256_storeu_ps(out + i * stride, left[i]);
        _mm256_storeu_ps(out + i * stride + 8, right[i]);
    }
}

/* Down the columns of a size x after matrix. A last block that would stick out moves back, and repeats some results. */
KERNEL down(const float *source, const float *centre, float *out, Index size, Index after, Index reach) {
    for (Index first = 0; first < after; first += CACHED_COLUMNS)
        for (Index start = 0; start < size; start += ROWS) {
            Index row = MIN(start, size - ROWS), low = MAX(row - reach, 0), high = MIN(row + ROWS + reach, size);
            for (Index next = first; next < MIN(first + CACHED_COLUMNS, after); next += COLUMNS) {
                Index column = MIN(next, after - COLUMNS);
                block(source + low * after + column, centre + low - row, out + row * after + column, high - low, after);
            }
        }
}

/* Along one fibre, which has `reach` zeros before it and `reach + RUN` after it. */
KERNEL along(const float *fibre, const float *centre, float *out, Index size, Index reach) {
    for (Index start = 0; start < size; start += RUN) {
        __m256 sums[RUN / 8] = {0};
        for (Index lag = -reach; lag <= reach; lag++) {
            __m256 w = _mm256_broadcast_ss(centre + lag);
#pragma GCC unroll 8
            for (int i = 0; i < RUN / 8; i++)
                sums[i] = _mm256_fmadd_ps(w, _mm256_loadu_ps(fibre + start + lag + 8 * i), sums[i]);
        }
        float rest[RUN], *target = start + RUN <= size ? out + start : rest;
#pragma GCC unroll 8
        for (int i = 0; i < RUN / 8; i++) _mm256_storeu_ps(target + 8 * i, sums[i]);
        if (target == rest) memcpy(out + start, rest, (size - start) * sizeof(float));
    }
}

/* The kernel at lags -reach..reach around the returned centre, with RUN zeros on each side and `extra` more after. */
static float *mirrored(const float *column, Index reach, Index extra) {
    float *room = calloc(2 * (reach + RUN) + 1 + extra, sizeof(float));
    if (!room) return NULL;
    float *centre = room + reach + RUN;
    for (Index lag = 0; lag <= reach; lag++) centre[lag] = centre[-lag] = column[lag];
    return centre;
}

KERNEL everywhere(const float *tensor, float *centre, float *out, Index entries, Index size, Index after, Index reach) {
    float *padded = centre + reach + RUN + 1;
    for (Index start = 0; start < entries; start += size * after)
        if (after == 1)
            along(memcpy(padded + reach, tensor + start, size * sizeof(float)), centre, out + start, size, reach);
        else
            down(tensor + start, centre, out + start, size, after, reach);
}

/* Along the last axis, at some places only. Each fibre is copied between zeros when its first place comes up. */
KERNEL at_places(const float *tensor, float *centre, float *out, const int64_t *places, Index count, Index size,
                 Index reach) {
    float *padded = centre + reach + RUN + 1;
    Index start = -size;
    for (Index i = 0; i < count; i++) {
        if (places[i] < start || places[i] >= start + size) {
            start = places[i] / size * size;
            memcpy(padded + reach, tensor + start, size * sizeof(float));
        }
        const float *window = padded + (places[i] - start), *weight = centre - reach;
        __m256 sum = _mm256_setzero_ps();
        for (Index k = 0; k <= 2 * reach; k += 8)
            sum = _mm256_fmadd_ps(_mm256_loadu_ps(weight + k), _mm256_loadu_ps(window + k), sum);
        __m128 half = _mm_add_ps(_mm256_castps256_ps128(sum), _mm256_extractf128_ps(sum, 1));
        half = _mm_add_ps(half, _mm_movehl_ps(half, half));
        out[i] = _mm_cvtss_f32(_mm_add_ss(half, _mm_movehdup_ps(half)));
    }
}

/* Every column of a matrix of few rows, times a square matrix. */
KERNEL mixed(const float *tensor, const float *matrix, float *out, Index entries, Index size, Index after) {
    for (Index start = 0; start < entries; start += size * after)
        for (Index next = 0; next < after; next += COLUMNS) {
            Index first = start + MIN(next, after - COLUMNS);
            for (Index row = 0; row < size; row++) {
                __m256 left = _mm256_setzero_ps(), right = left;
                for (Index k = 0; k < size; k++) {
                    __m256 w = _mm256_broadcast_ss(matrix + row * size + k);
                    left = _mm256_fmadd_ps(w, _mm256_loadu_ps(tensor + first + k * after), left);
                    right = _mm256_fmadd_ps(w, _mm256_loadu_ps(tensor + first + k * after + 8), right);
                }
                _mm256_storeu_ps(out + first + row * after, left);
                _mm256_storeu_ps(out + first + row * after + 8, right);
            }
        }
}

/* One bit for each nonzero among the first `count` values, of at most 64. */
static inline AVX2 uint64_t nonzeros(const float *values, Index count) {
    uint64_t bits = 0;
    Index i = 0;
    for (; i + 8 <= count; i += 8) {
        __m256 flags = _mm256_cmp_ps(_mm256_loadu_ps(values + i), _mm256_setzero_ps(), _CMP_NEQ_UQ);
        bits |= (uint64_t)_mm256_movemask_ps(flags) << i;
    }
    for (; i < count; i++) bits |= (uint64_t)(values[i] != 0) << i;
    return bits;
}

typedef struct { int32_t row; float weight; } Entry;

/* `fibres` lists of entries, `size` apart, each summed against the rows of the matrix, one panel of columns at a time. */
KERNEL sum_lists(const Entry *lists, const Index *counts, Index fibres, Index size, const float *panels, Index width,
                 float *out) {
    for (Index column = 0; column < width; column += PANEL, panels += size * PANEL)
        for (Index fibre = 0; fibre < fibres; fibre++) {
            __m256 sums[PANEL / 8] = {0};
            for (const Entry *entry = lists + fibre * size, *end = entry + counts[fibre]; entry < end; entry++) {
                const float *row = panels + (Index)entry->row * PANEL;
                __m256 w = _mm256_set1_ps(entry->weight);
#pragma GCC unroll 7
                for (int i = 0; i < PANEL / 8; i++) sums[i] = _mm256_fmadd_ps(w, _mm256_loadu_ps(row + 8 * i), sums[i]);
            }
            float result[PANEL];
#pragma GCC unroll 7
            for (int i = 0; i < PANEL / 8; i++) _mm256_storeu_ps(result + 8 * i, sums[i]);
            memcpy(out + fibre * width + column, result, MIN(PANEL, width - column) * sizeof(float));
        }
}

/* List the nonzero entries of up to RUN fibres at a time, then sum them. `panels` starts as zeros. */
KERNEL sparse_sums(const float *tensor, const float *matrix, float *out, Index total, Index size, Index after,
                   Index width, float *panels, Entry *lists) {
    for (Index row = 0; row < size; row++)
        for (Index column = 0; column < width; column += PANEL)
            memcpy(panels + column * size + row * PANEL, matrix + row * width + column,
                   MIN(PANEL, width - column) * sizeof(float));
    for (Index done = 0, fibres; done < total; done += fibres) {
        const float *first = tensor + done / after * size * after + done % after;
        Index counts[RUN] = {0};
        fibres = MIN(RUN, after == 1 ? total - done : after - done % after);
        for (Index fibre = 0; after == 1 && fibre < fibres; fibre++)
            for (Index start = 0; start < size; start += RUN)
                for (uint64_t bits = nonzeros(first + fibre * size + start, MIN(RUN, size - start)); bits; bits &= bits - 1) {
                    Index row = start + __builtin_ctzll(bits);
                    lists[fibre * size + counts[fibre]++] = (Entry){row, first[fibre * size + row]};
                }
        for (Index row = 0; after > 1 && row < size; row++)
            for (uint64_t bits = nonzeros(first + row * after, fibres); bits; bits &= bits - 1) {
                Index fibre = __builtin_ctzll(bits);
                lists[fibre * size + counts[fibre]++] = (Entry){row, first[row * after + fibre]};
            }
        sum_lists(lists, counts, fibres, size, panels, width, out + done * width);
    }
}

/* G' G x in one pass over a G with LINKS entries a row. Returns 0 at a column that is out of range. */
static AVX2 int gram(const float *weights, const uint32_t *columns, const float *vector, float *out, Index count) {
    memset(out, 0, count * sizeof(float));
    for (Index row = 0; row < count; row++, weights += LINKS, columns += LINKS) {
        float sum = 0;
#pragma GCC unroll 5
        for (int k = 0; k < LINKS; k++) {
            if (columns[k] >= count) return 0;
            sum += weights[k] * vector[columns[k]];
        }
#pragma GCC unroll 5
        for (int k = 0; k < LINKS; k++) out[columns[k]] += weights[k] * sum;
    }
    return 1;
}

/* What Python calls. Each function checks that its buffers fit together, and returns whether it did the work. */

#define FLOATS(buffer) ((buffer).len / (Index)sizeof(float))
#define RELEASE(first, second, third) PyBuffer_Release(&first), PyBuffer_Release(&second), PyBuffer_Release(&third)

static int divides(Index entries, Index size, Index after) {
    return size > 0 && after > 0 && entries % size == 0 && entries / size % after == 0;
}

static PyObject *convolve(PyObject *module, PyObject *arguments) {
    Py_buffer tensor, column, out;
    Index size, after;
    if (!PyArg_ParseTuple(arguments, "y*y*w*nn", &tensor, &column, &out, &size, &after)) return NULL;
    Index reach = FLOATS(column) - 1;
    int fits = divides(FLOATS(tensor), size, after) && out.len == tensor.len && reach >= 0 &&
               (after == 1 || (size >= ROWS && after >= COLUMNS));
    float *centre = fits ? mirrored(column.buf, reach, size + 2 * reach + RUN) : NULL;
    if (centre) {
        Py_BEGIN_ALLOW_THREADS
        everywhere(tensor.buf, centre, out.buf, FLOATS(tensor), size, after, reach);
        Py_END_ALLOW_THREADS
        free(centre - reach - RUN);
    }
    RELEASE(tensor, column, out);
    return PyBool_FromLong(centre != NULL);
}

static PyObject *convolve_at(PyObject *module, PyObject *arguments) {
    Py_buffer tensor, column, out, places;
    Index size;
    if (!PyArg_ParseTuple(arguments, "y*y*w*y*n", &tensor, &column, &out, &places, &size)) return NULL;
    Index reach = FLOATS(column) - 1, count = FLOATS(out);
    int fits = divides(FLOATS(tensor), size, 1) && places.len == count * (Index)sizeof(int64_t) && reach >= 0;
    for (Index i = 0; fits && i < count; i++) fits = ((const uint64_t *)places.buf)[i] < (uint64_t)FLOATS(tensor);
    float *centre = fits ? mirrored(column.buf, reach, size + 2 * reach + RUN) : NULL;
    if (centre) {
        Py_BEGIN_ALLOW_THREADS
        at_places(tensor.buf, centre, out.buf, places.buf, count, size, reach);
        Py_END_ALLOW_THREADS
        free(centre - reach - RUN);
    }
    RELEASE(tensor, column, out), PyBuffer_Release(&places);
    return PyBool_FromLong(centre != NULL);
}

static PyObject *mix(PyObject *module, PyObject *arguments) {
    Py_buffer tensor, matrix, out;
    Index size, after;
    if (!PyArg_ParseTuple(arguments, "y*y*w*nn", &tensor, &matrix, &out, &size, &after)) return NULL;
    int fits = divides(FLOATS(tensor), size, after) && out.len == tensor.len && FLOATS(matrix) == size * size &&
               after >= COLUMNS;
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        mixed(tensor.buf, matrix.buf, out.buf, FLOATS(tensor), size, after);
        Py_END_ALLOW_THREADS
    }
    RELEASE(tensor, matrix, out);
    return PyBool_FromLong(fits);
}

static PyObject *contract(PyObject *module, PyObject *arguments) {
    Py_buffer tensor, matrix, out;
    Index size, after;
    if (!PyArg_ParseTuple(arguments, "y*y*w*nn", &tensor, &matrix, &out, &size, &after)) return NULL;
    int fits = divides(FLOATS(tensor), size, after) && size <= INT32_MAX && FLOATS(matrix) % size == 0 &&
               FLOATS(out) == FLOATS(tensor) / size * (FLOATS(matrix) / size);
    Index fibres = fits ? FLOATS(tensor) / size : 0, width = fits ? FLOATS(matrix) / size : 0;
    float *panels = fits ? calloc(size * (width + PANEL), sizeof(float)) : NULL;
    Entry *lists = fits ? malloc(MIN(RUN, fibres) * size * sizeof(Entry)) : NULL;
    if ((fits = panels && lists)) {
        Py_BEGIN_ALLOW_THREADS
        sparse_sums(tensor.buf, matrix.buf, out.buf, fibres, size, after, width, panels, lists);
        Py_END_ALLOW_THREADS
    }
    free(panels), free(lists), RELEASE(tensor, matrix, out);
    return PyBool_FromLong(fits);
}

static PyObject *gram_product(PyObject *module, PyObject *arguments) {
    Py_buffer weights, columns, vector, out;
    if (!PyArg_ParseTuple(arguments, "y*y*y*w*", &weights, &columns, &vector, &out)) return NULL;
    Index count = FLOATS(vector);
    int fits = FLOATS(weights) == LINKS * count && columns.len == weights.len && out.len == vector.len;
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        fits = gram(weights.buf, columns.buf, vector.buf, out.buf, count);
        Py_END_ALLOW_THREADS
    }
    RELEASE(weights, columns, vector), PyBuffer_Release(&out);
    return PyBool_FromLong(fits);
}

static PyMethodDef functions[] = {
    {"convolve", convolve, METH_VARARGS},
    {"convolve_at", convolve_at, METH_VARARGS},
    {"mix", mix, METH_VARARGS},
    {"contract", contract, METH_VARARGS},
    {"gram_product", gram_product, METH_VARARGS},
    {NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_loops", NULL, 0, functions};

PyMODINIT_FUNC PyInit__loops(void) {
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return PyModule_Create(&definition);
    PyErr_SetString(PyExc_ImportError, "this CPU has no AVX2");
    return NULL;
}
