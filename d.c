/* Written by polyobs: do not edit. The header says how to use it. */
#include "d.h"

#include <float.h>
#include <math.h>
#include <stddef.h>

#if D_FINGERPRINT != 0xfe7955ebu
#error "the header comes from another export: export both files again"
#endif
#if FLT_RADIX != 2 || DBL_MANT_DIG < 53
#error "the intervals are guaranteed only for a double of 64 bits"
#endif
#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) || defined(_M_FP_FAST)
#error "the intervals are not guaranteed under fast math: compile this file without it"
#endif

enum { STATES = 2, INPUTS = 0, OUTPUTS = 1, ESTIMATES = 2, CHECKS = 2 };

/* The problem's x0 */
static const double first_guess[2] = {
    0.0, 0.0
};

/* The copy of the plant: the coefficients */
static const double plant[2] = {
    0x1.8p+0, 0x1.3333333333333p+0
};

/* The injection: the coefficients */
static const double gain[2] = {
    0x1.542d7c19cfbc6p+1, 0x1.6408c1933ff6ep+0
};

/* The recursive filter's output: the coefficients */
static const double filter_output[2] = {
    -0x1.3fb22a8a74481p-1, -0x1.80714a931b42dp-1
};

/* Its next state: the coefficients */
static const double filter_motion[1] = {
    -0x1.5936ab4bfca16p-5
};

/* The largest signals so far, as one size: the coefficients */
static const double weights[3] = {
    0x1.9fa2c29f98ab7p-47, 0x1.f41478d2e91dep-49, 0x1.775aa64db9ff3p-47
};

/* The allowance for rounding: the coefficients */
static const double rounding[7] = {
    0x1.ecb6163471ccep-1, 0x1.1e5ec030bedf6p-49, 0x1.e602b4a65f105p-1, 0x1.407a6844196c7p-49,
    0x1.a88f500a666e2p-1, 0x1.117a9490ffdc5p-49, 0x1.24d588e4f837ap-49
};

/* How far the errors and the checks can be from 0 */
static const double reaches[15][4] = {
    {0x1.000000000072bp+0, 0x1.0000000000754p+0, 0x1.3333333333723p+0, 0x1.3333333333821p+0},
    {0x1.051abb5bd69f7p+1, 0x1.08b010f904d45p+1, 0x1.7e9cfb522c9b2p+1, 0x1.1eb454f570271p+1},
    {0x1.1032387d0998ep+1, 0x1.15ffdf6c1615bp+1, 0x1.7a3a38f21574ap+0, 0x1.29cbd216a3209p+1},
    {0x1.0c14a0fb9e92dp+0, 0x1.c0c668dc58b6ap-1, 0x1.68cda5713fe61p+0, 0x1.3f47d42ed1a23p+0},
    {0x1.0bfd218c3dfffp+0, 0x1.c09c439c3263p-1, 0x1.68bf201cbb35dp+0, 0x1.3f3054bf710f5p+0},
    {0x1.0bfc06efae1e2p+0, 0x1.c0999f3ad7a4bp-1, 0x1.68b956ef199afp+0, 0x1.3f2f3a22e12d8p+0},
    {0x1.0bf74959ddbffp+0, 0x1.c08e3d986ac75p-1, 0x1.68b90b7cc47aep+0, 0x1.3f2a7c8d10cf5p+0},
    {0x1.0bf7495dd6aa2p+0, 0x1.c08e3dfa77ebap-1, 0x1.68b90ae568303p+0, 0x1.3f2a7c9109b98p+0},
    {0x1.0bf7491d2506p+0, 0x1.c08e3d5f3b3aep-1, 0x1.68b90acfb6f12p+0, 0x1.3f2a7c5058156p+0},
    {0x1.0bf7490855e68p+0, 0x1.c08e3d2d4571cp-1, 0x1.68b90ace745a2p+0, 0x1.3f2a7c3b88f5ep+0},
    {0x1.0bf749085864dp+0, 0x1.c08e3d2d4a5aep-1, 0x1.68b90ace70703p+0, 0x1.3f2a7c3b8b743p+0},
    {0x1.0bf749085641fp+0, 0x1.c08e3d2d453a4p-1, 0x1.68b90ace7020fp+0, 0x1.3f2a7c3b89515p+0},
    {0x1.0bf7490855e6ap+0, 0x1.c08e3d2d445fp-1, 0x1.68b90ace701bap+0, 0x1.3f2a7c3b88f6p+0},
    {0x1.0bf7490855e69p+0, 0x1.c08e3d2d445eep-1, 0x1.68b90ace701b9p+0, 0x1.3f2a7c3b88f5fp+0},
    {0x1.0bf7490855e68p+0, 0x1.c08e3d2d445ecp-1, 0x1.68b90ace701b9p+0, 0x1.3f2a7c3b88f5ep+0}
};

/* The column of each lower side, then of each upper side */
static const uint32_t columns[8] = {
    0u, 1u, 2u, 3u, 0u, 1u, 2u, 3u
};

static inline double dot(const double *a, const double *b, size_t count)
{
    double sum = 0;
    size_t i;
    for (i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

/* Keep the largest size of each value, on which the allowance for rounding rests. */
static void watch(d_state *s, size_t first, const double *values, size_t count)
{
    size_t i;
    for (i = 0; i < count; i++) {
        if (!isfinite(values[i])) s->lost = 1;
        if (fabs(values[i]) > s->largest[first + i]) s->largest[first + i] = fabs(values[i]);
    }
}

void d_init(d_state *s, const double *x0)
{
    size_t i;
    for (i = 0; i < 2; i++) s->copy[i] = 0;
    for (i = 0; i < 3; i++) s->largest[i] = 0;
    for (i = 0; i < 3; i++) s->inner[i] = 0;
    for (i = 0; i < 3; i++) s->inner_next[i] = 0;
    for (i = 0; i < 4; i++) s->reach[i] = 0;
    for (i = 0; i < 1; i++) s->row[i] = 0;
    for (i = 0; i < STATES; i++) s->copy[i] = x0 ? x0[i] : first_guess[i];
    s->clock = s->lost = 0;
}

int d_step(d_state *s, const double *y, const double *u, double *x, double *lower, double *upper)
{
    double z[OUTPUTS], next[STATES], correction[ESTIMATES], seen[CHECKS], slack[ESTIMATES + CHECKS], level[1];
    int bounded, consistent = 1;
    size_t i;

    watch(s, 0, s->copy, STATES);
    (void)u;
    for (i = 0; i < ESTIMATES; i++) correction[i] = 0;

    /* The innovation. */
    z[0] = y[0] - s->copy[0];

    watch(s, STATES, z, OUTPUTS);

    /* The copy of the plant. */
    next[0] = dot(&plant[0], &s->copy[0], 1) + s->copy[1];
    next[1] = dot(&plant[1], &s->copy[1], 1);

    /* The injection. */
    for (i = 0; i < 2; i++) next[i] = next[i] + dot(&gain[i], &z[0], 1);

    /* The recursive filter's output. */
    for (i = 0; i < 2; i++) correction[i] = correction[i] + dot(&filter_output[i], &s->inner[0], 1);

    /* Its next state. */
    s->inner_next[0] = dot(&filter_motion[0], &s->inner[0], 1) + z[0];
    for (i = 0; i < 2; i++) s->inner_next[1 + i] = 0;
    for (i = 0; i < 3; i++) s->inner[i] = s->inner_next[i];

    /* The estimate. */
    for (i = 0; i < 2; i++) x[i] = s->copy[i] + correction[i];

    for (i = 0; i < ESTIMATES; i++)
        if (!isfinite(x[i])) s->lost = 1;

    /* What is watched. */
    seen[0] = z[0];
    seen[1] = z[0] - correction[0];

    /* The allowance for rounding holds while this is 1 or less. */
    level[0] = 0;

    bounded = !s->lost && level[0] <= 1;

    /* The largest signals so far, as one size. */
    level[0] = dot(&weights[0], &s->largest[0], 3);

    if (!isfinite(level[0])) s->lost = 1;

    /* The allowance for rounding. */
    for (i = 0; i < 3; i++) slack[i] = dot(&rounding[2 * i], &level[0], 1) + rounding[1 + 2 * i];
    slack[3] = level[0] + rounding[6];

    /* The bounds of this step. */
    if (s->row[0] < 15u) {
        for (i = 0; i < 4; i++) s->reach[i] = reaches[s->row[0]][i];
        s->row[0]++;
    }

    /* The intervals, and whether the stated bounds can explain this sample. */
    for (i = 0; i < 4; i++) {
        double below, above;
        if (!bounded || isnan(slack[i])) slack[i] = INFINITY;
        below = -s->reach[columns[i]] - slack[i];
        above = s->reach[columns[4 + i]] + slack[i];
        if (i >= ESTIMATES) {
            if (!(seen[i - ESTIMATES] >= below && seen[i - ESTIMATES] <= above)) consistent = 0;
        } else {
            lower[i] = s->lost ? -(double)INFINITY : nextafter(x[i] + below, -INFINITY);
            upper[i] = s->lost ? (double)INFINITY : nextafter(x[i] + above, INFINITY);
            if (s->lost) x[i] = NAN;
        }
    }

    for (i = 0; i < STATES; i++) s->copy[i] = next[i];
    /* The clock stops once nothing depends on it, so it never wraps round. */
    if (s->clock < 14u) s->clock++;
    return consistent && !s->lost;
}
