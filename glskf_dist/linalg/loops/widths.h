/* The loops that arithmetic bounds, compiled for vectors of 8 floats (AVX2) and of 16 (AVX-512).
 *
 * Each result is summed in the same order in both, so they agree to the last bit.
 */
#pragma once
#include "common.h"

enum { ROWS = 6 }; /* results are held in registers as so many rows of two vectors */
enum { MEMBERS = 2, WIDTH = 48, OUTPUTS = 3 }; /* the networks of correction/network.py */

static int is_wide; /* whether the CPU has AVX-512 */

#define LANES 8
#define NAME(name) name##_8
#define TARGET AVX2
#include "registers.h"

#define LANES 16
#define NAME(name) name##_16
#define TARGET __attribute__((target("avx512f")))
#include "registers.h"
