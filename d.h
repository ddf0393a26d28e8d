/*
 * A state estimator with guaranteed intervals, written by polyobs (method: lifted). The estimate
 * for step k uses y(0) ... y(k - 1). Compile as C99 and link with libm.
 *
 * Memory: 800 bytes (664 of constant tables, 136 for each estimator)
 * Multiplications per step: 13
 *
 * The arithmetic is in double precision. Covering its rounding adds up to 3.8e-11 % to a steady
 * interval while |state| <= [21.3, 21.7] and |u| <= [], and more in proportion for larger signals.
 *
 * y[0]: "y1"
 * x[0]: "x1", |error| <= 2.1265326128517295 always, 1.0467420239781309 in the limit
 * x[1]: "x2", |error| <= 2.1718711164251903 always, 0.8760851972347296 in the limit
 */
#ifndef POLYOBS_D_H
#define POLYOBS_D_H

#include <stdint.h>

#define D_STATES 2
#define D_INPUTS 0
#define D_OUTPUTS 1
#define D_ESTIMATES 2
#define D_FINGERPRINT 0xfe7955ebu

#ifdef __cplusplus
extern "C" {
#endif

/* All that one running estimator remembers. Its members are private. */
typedef struct {
    double copy[2];
    double largest[3];
    double inner[3];
    double inner_next[3];
    double reach[4];
    uint32_t row[1];
    uint32_t clock, lost;
} d_state;

/* Start, or start again, from the guess x0[D_STATES]. NULL means the problem's own x0. */
void d_init(d_state *s, const double *x0);

/*
 * Take the sample y[D_OUTPUTS], u[D_INPUTS] of step k; u may be NULL only if no input acts.
 * Write the estimate for step k, and the interval that holds the true value while the stated bounds
 * hold, to x, lower and upper, three separate arrays of D_ESTIMATES.
 *
 * Return 1, or 0 if the stated bounds cannot explain the sample. After a NaN, an infinity or an
 * overflow, every call returns 0, x = NaN and infinite intervals until d_init is called.
 */
int d_step(d_state *s, const double *y, const double *u, double *x, double *lower, double *upper);

#ifdef __cplusplus
}
#endif

#endif
