/* A dual simplex method for max g.x with |x| <= 1 and lower <= M x <= upper, where each row of M is zero
   outside a range of columns. It only proposes multipliers: program.py proves the bounds.

   The variables are the columns' x, and then the rows' values M x. Every one has two bounds, so any basis is
   dual feasible once each nonbasic variable sits on the side that its reduced cost asks for. A row is
   "active" while its value is nonbasic. There are as many active rows as basic columns, usually far fewer
   than rows, and only the inverse of that square part of M is kept. */

#ifndef POLYOBS_SIMPLEX_H
#define POLYOBS_SIMPLEX_H

#include <stdint.h>

typedef struct {
    double step; /* the dual step at which the variable's reduced cost changes sign */
    int variable;
} Breakpoint;

typedef struct {
    /* The program. Each row is scaled to a 1-norm of 1, and row[i][j] is its entry for first[i] <= j < last[i]. */
    int rows, columns;
    double **row;
    int *first, *last;
    double *lower, *upper; /* by variable */

    /* The basis. inverse[b * stride + a] is the change of basic[b] for a unit change of the row active[a]. */
    int size, stride;
    int *active, *basic;
    int *place; /* by variable: its index in active or basic, or -1 */
    double *inverse;

    /* By variable. */
    double *value, *reduced, *alpha, *weight, *edge;
    char *excused; /* its violation is rounding, and no pivot can mend it */
    Breakpoint *breakpoints;

    /* By index in the basis. */
    double *rho, *change;
} Simplex;

/* Empty the basis. */
void simplex_clear(Simplex *s);

/* Start from as much of a basis as is not singular. `wanted` marks its variables, and is changed. */
void simplex_restore(Simplex *s, char *wanted);

/* Pivot until no bound is violated, and return 0. If the program seems infeasible, return 1 and write a
   Farkas vector to `ray`. In either case, and at the limit on pivots, the basis is one of the best so far. */
int simplex_solve(Simplex *s, const double *cost, double *ray);

/* The rows' multipliers for `cost` in the present basis. */
void simplex_multipliers(Simplex *s, const double *cost, double *multipliers);

/* How far the multipliers and the present point are from a solution: the duality gap plus all violations. */
double simplex_error(Simplex *s, const double *cost, const double *multipliers);

#endif
