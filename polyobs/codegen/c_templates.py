"""The frame of the exported source and header."""

from string import Template

HEADER = Template("""\
$description
#ifndef POLYOBS_${PREFIX}_H
#define POLYOBS_${PREFIX}_H

#include <stdint.h>

#define ${PREFIX}_STATES $states
#define ${PREFIX}_INPUTS $inputs
#define ${PREFIX}_OUTPUTS $outputs
#define ${PREFIX}_ESTIMATES $estimates
#define ${PREFIX}_FINGERPRINT $fingerprint

#ifdef __cplusplus
extern "C" {
#endif

/* All that one running estimator remembers. Its members are private. */
typedef struct {
$members
} $state;

/* Start, or start again, from the guess x0[${PREFIX}_STATES]. NULL means the problem's own x0. */
void ${prefix}_init($state *s, const $real *x0);

/*
 * Take the sample y[${PREFIX}_OUTPUTS], u[${PREFIX}_INPUTS] of step k; u may be NULL only if no input acts.
 * Write the estimate for step k, and the interval that holds the true value while the stated bounds
 * hold, to x, lower and upper, three separate arrays of ${PREFIX}_ESTIMATES.
 *
 * Return 1, or 0 if the stated bounds cannot explain the sample. After a NaN, an infinity or an
 * overflow, every call returns 0, x = NaN and infinite intervals until ${prefix}_init is called.
 */
int ${prefix}_step($state *s, const $real *y, const $real *u, $real *x, $real *lower, $real *upper);

#ifdef __cplusplus
}
#endif

#endif
""")

SOURCE = Template("""\
/* Written by polyobs: do not edit. The header says how to use it. */
#include "$header"

#include <float.h>
#include <math.h>
#include <stddef.h>

#if ${PREFIX}_FINGERPRINT != $fingerprint
#error "the header comes from another export: export both files again"
#endif
#if FLT_RADIX != 2 || ${REAL}_MANT_DIG < $digits
#error "the intervals are guaranteed only for a $real of $bits bits"
#endif
#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) || defined(_M_FP_FAST)
#error "the intervals are not guaranteed under fast math: compile this file without it"
#endif

enum { STATES = $states, INPUTS = $inputs, OUTPUTS = $outputs, ESTIMATES = $estimates, CHECKS = $checks };

$tables
static inline $real dot(const $real *a, const $real *b, size_t count)
{
    $real sum = 0;
    size_t i;
    for (i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

/* Keep the largest size of each value, on which the allowance for rounding rests. */
static void watch($state *s, size_t first, const $real *values, size_t count)
{
    size_t i;
    for (i = 0; i < count; i++) {
        if (!isfinite(values[i])) s->lost = 1;
        if (fabs$f(values[i]) > s->largest[first + i]) s->largest[first + i] = fabs$f(values[i]);
    }
}

void ${prefix}_init($state *s, const $real *x0)
{
    size_t i;
$clearing
    for (i = 0; i < STATES; i++) s->copy[i] = x0 ? x0[i] : first_guess[i];
    s->clock = s->lost = 0;
}

int ${prefix}_step($state *s, const $real *y, const $real *u, $real *x, $real *lower, $real *upper)
{
    $real z[OUTPUTS], next[STATES], correction[ESTIMATES], seen[CHECKS], slack[ESTIMATES + CHECKS], level[1];
    int bounded, consistent = 1;
    size_t i;

    watch(s, 0, s->copy, STATES);
    $take_input
    for (i = 0; i < ESTIMATES; i++) correction[i] = 0;

$statements
    for (i = 0; i < STATES; i++) s->copy[i] = next[i];
    /* The clock stops once nothing depends on it, so it never wraps round. */
    if (s->clock < ${last_step}u) s->clock++;
    return consistent && !s->lost;
}
""")

TAKE_INPUT = """\
$real input[INPUTS];
    for (i = 0; i < INPUTS; i++) input[i] = u ? u[i] : ($real)NAN;
    watch(s, STATES + OUTPUTS, input, INPUTS);"""
