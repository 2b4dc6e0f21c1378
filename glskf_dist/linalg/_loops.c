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

#define KERNEL __attribute__((target("avx2,fma"))) static void
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

enum { ROWS = 6, COLUMNS = 16, RUN = 64, CACHED_COLUMNS = 1024 };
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

KERNEL add_row(float *out, float weight, const float *row, Index width) {
    Index k = 0;
    for (__m256 w = _mm256_set1_ps(weight); k + 8 <= width; k += 8)
        _mm256_storeu_ps(out + k, _mm256_fmadd_ps(w, _mm256_loadu_ps(row + k), _mm256_loadu_ps(out + k)));
    for (; k < width; k++) out[k] += weight * row[k];
}

/* For each nonzero `line[j]`, add that multiple of `rows + j * row_step` to `out + j * out_step`. */
KERNEL add_line(const float *line, Index length, const float *rows, Index row_step, float *out, Index out_step,
                Index width) {
    for (Index start = 0; start < length; start += 64) {
        uint64_t nonzero = 0;
        Index j = 0, count = MIN(64, length - start);
        for (; j + 8 <= count; j += 8) {
            __m256 flags = _mm256_cmp_ps(_mm256_loadu_ps(line + start + j), _mm256_setzero_ps(), _CMP_NEQ_UQ);
            nonzero |= (uint64_t)_mm256_movemask_ps(flags) << j;
        }
        for (; j < count; j++) nonzero |= (uint64_t)(line[start + j] != 0) << j;
        for (; nonzero; nonzero &= nonzero - 1) {
            j = start + __builtin_ctzll(nonzero);
            add_row(out + j * out_step, line[j], rows + j * row_step, width);
        }
    }
}

KERNEL sparse_sums(const float *tensor, const float *matrix, float *out, Index before, Index size, Index after,
                   Index width) {
    for (Index slab = 0; slab < before; slab++, tensor += size * after, out += after * width) {
        memset(out, 0, after * width * sizeof(float));
        if (after == 1) add_line(tensor, size, matrix, width, out, 0, width);
        for (Index first = 0; after > 1 && first < after; first += RUN)
            for (Index row = 0; row < size; row++)
                add_line(tensor + row * after + first, MIN(RUN, after - first), matrix + row * width, 0,
                         out + first * width, width, width);
    }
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

static PyObject *contract(PyObject *module, PyObject *arguments) {
    Py_buffer tensor, matrix, out;
    Index size, after;
    if (!PyArg_ParseTuple(arguments, "y*y*w*nn", &tensor, &matrix, &out, &size, &after)) return NULL;
    int fits = divides(FLOATS(tensor), size, after) && FLOATS(matrix) % size == 0 &&
               FLOATS(out) == FLOATS(tensor) / size * (FLOATS(matrix) / size);
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        sparse_sums(tensor.buf, matrix.buf, out.buf, FLOATS(tensor) / size / after, size, after, FLOATS(matrix) / size);
        Py_END_ALLOW_THREADS
    }
    RELEASE(tensor, matrix, out);
    return PyBool_FromLong(fits);
}

static PyMethodDef functions[] = {
    {"convolve", convolve, METH_VARARGS},
    {"convolve_at", convolve_at, METH_VARARGS},
    {"contract", contract, METH_VARARGS},
    {NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_loops", NULL, 0, functions};

PyMODINIT_FUNC PyInit__loops(void) {
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return PyModule_Create(&definition);
    PyErr_SetString(PyExc_ImportError, "this CPU has no AVX2");
    return NULL;
}
