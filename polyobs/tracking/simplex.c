#include "simplex.h"

#include <math.h>
#include <string.h>

/* A bound may be violated by this much. That errs towards a wider interval and a missed contradiction. */
#define FEASIBLE 1e-11
/* A pivot must be at least this share of the largest entry of its row of the tableau. */
#define PIVOT 1e-9
/* A row of a saved basis is left out unless it has a pivot of this size. */
#define RESTORED_PIVOT 1e-4
/* A row whose range is below the first figure is an equation, and competes for a pivot as if it had the second. */
#define EQUATION 1e-5
#define EQUATION_RANGE 0.1

/* Where the compiler can, it builds the hot functions a second time for processors with wide vectors. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 12
#define HOT __attribute__((target_clones("arch=x86-64-v3", "default"), flatten))
#else
#define HOT
#endif

static inline double dot(const double *a, const double *b, int from, int to)
{
    double sums[4] = {0, 0, 0, 0}, rest = 0;
    int j = from;
    for (; j + 4 <= to; j += 4)
        for (int lane = 0; lane < 4; lane++) sums[lane] += a[j + lane] * b[j + lane];
    for (; j < to; j++) rest += a[j] * b[j];
    return (sums[0] + sums[2]) + (sums[1] + sums[3]) + rest;
}

static inline void add(double *restrict to, double factor, const double *restrict from, int first, int last)
{
    if (factor != 0)
        for (int j = first; j < last; j++) to[j] += factor * from[j];
}

static inline double *inverse_row(const Simplex *s, int b) { return s->inverse + (size_t)b * s->stride; }

static inline int is_basic(const Simplex *s, int v) { return (s->place[v] >= 0) == (v < s->columns); }

/* Write a linear function of the columns, given in `out`, as one of the nonbasic variables. Its coefficients
   on the active rows are left in rho too. The function is zero outside the columns from `first` to `last`. */
static void in_nonbasic_terms(Simplex *s, double *out, int first, int last)
{
    memset(s->rho, 0, s->size * sizeof(double));
    for (int b = 0; b < s->size; b++)
        if (first <= s->basic[b] && s->basic[b] < last) add(s->rho, out[s->basic[b]], inverse_row(s, b), 0, s->size);
    for (int a = 0; a < s->size; a++) {
        int i = s->active[a];
        add(out, -s->rho[a], s->row[i], s->first[i], s->last[i]);
        out[s->columns + i] = s->rho[a];
    }
    for (int b = 0; b < s->size; b++) out[s->basic[b]] = 0;
}

/* The row of the tableau for the basic variable p, in alpha. */
static void tableau_row(Simplex *s, int p)
{
    int i = p - s->columns, first = i < 0 ? p : s->first[i], last = i < 0 ? p + 1 : s->last[i];
    memset(s->alpha, 0, (s->columns + s->rows) * sizeof(double));
    if (i < 0)
        s->alpha[p] = 1;
    else
        memcpy(s->alpha + first, s->row[i] + first, (last - first) * sizeof(double));
    in_nonbasic_terms(s, s->alpha, first, last);
}

/* Make p nonbasic and q basic. alpha and rho hold p's row of the tableau. */
static void exchange(Simplex *s, int p, int q)
{
    int k = s->size, n = s->columns, from = k, to = 0;
    double pivot = s->alpha[q], *entries = s->change;
    if (q < n)
        for (int a = 0; a < k; a++) {
            int i = s->active[a];
            entries[a] = s->first[i] <= q && q < s->last[i] ? -s->row[i][q] : 0;
            if (entries[a] != 0) from = a < from ? a : from, to = a + 1;
        }
    /* The new nonbasic variable takes the index of the one that goes, or a new one; so does the new basic one. */
    int a_new = q < n ? k : s->place[q], b_new = p < n ? s->place[p] : k;
    for (int b = 0; b < k; b++) {
        double *w = inverse_row(s, b), change = (q < n ? dot(w, entries, from, to) : w[a_new]) / pivot;
        add(w, -change, s->rho, 0, k);
        w[a_new] = change;
    }
    s->place[p] = s->place[q] = -1;
    if (q < n) {
        double *w = inverse_row(s, b_new);
        for (int a = 0; a < k; a++) w[a] = -s->rho[a] / pivot;
        w[a_new] = 1 / pivot;
        s->basic[b_new] = q, s->place[q] = b_new;
    }
    if (p >= n) s->active[a_new] = p - n, s->place[p] = a_new;
    if (p >= n && q < n) s->size++;
    if (p < n && q >= n) { /* The basis shrinks: its last row and column fill the two holes. */
        k = --s->size;
        if (b_new < k) {
            memcpy(inverse_row(s, b_new), inverse_row(s, k), (k + 1) * sizeof(double));
            s->basic[b_new] = s->basic[k], s->place[s->basic[k]] = b_new;
        }
        if (a_new < k) {
            for (int b = 0; b < k; b++) inverse_row(s, b)[a_new] = inverse_row(s, b)[k];
            s->active[a_new] = s->active[k], s->place[n + s->active[k]] = a_new;
        }
    }
}

/* The values of the basic variables, from those of the others. The second round mends the first's rounding. */
static void update_values(Simplex *s, double *x, int rounds)
{
    while (rounds--) {
        for (int a = 0; a < s->size; a++) {
            int i = s->active[a];
            s->change[a] = x[s->columns + i] - dot(s->row[i], x, s->first[i], s->last[i]);
        }
        for (int b = 0; b < s->size; b++) x[s->basic[b]] += dot(inverse_row(s, b), s->change, 0, s->size);
    }
    for (int i = 0; i < s->rows; i++)
        if (s->place[s->columns + i] < 0) x[s->columns + i] = dot(s->row[i], x, s->first[i], s->last[i]);
}

static inline double range(const Simplex *s, int v) { return s->upper[v] - s->lower[v]; }

/* Harris's Devex weights, before p leaves and q enters. A weight estimates the length of a variable's row of
   the tableau, with each variable measured in its own range. */
static void update_weights(Simplex *s, int p, int q)
{
    int total = s->columns + s->rows;
    for (int v = 0; v < total; v++) s->edge[v] = s->alpha[v] * range(s, v);
    s->edge[p] = range(s, p);
    double length = sqrt(dot(s->edge, s->edge, 0, total)) / fabs(s->alpha[q]);
    memset(s->edge, 0, total * sizeof(double));
    s->edge[q] = 1;
    update_values(s, s->edge, 1);
    for (int v = 0; v < total; v++) {
        double weight = fabs(s->edge[v]) * length;
        s->weight[v] = weight > s->weight[v] ? weight : s->weight[v];
    }
    s->weight[q] = length;
}

/* The basic variable whose violation is the largest for its weight, or -1. */
static int most_violated(Simplex *s)
{
    int worst = -1;
    double most = 0;
    for (int index = 0; index < s->size + s->rows; index++) {
        int v = index < s->size ? s->basic[index] : s->columns + index - s->size;
        double above = s->value[v] - s->upper[v], below = s->lower[v] - s->value[v];
        double violation = above > below ? above : below;
        if (violation <= FEASIBLE || s->excused[v]) continue;
        double score = violation / s->weight[v];
        if (score > most) most = score, worst = v;
    }
    return worst;
}

static void sift_down(Breakpoint *heap, int count, int at)
{
    Breakpoint moved = heap[at];
    for (int child; (child = 2 * at + 1) < count; at = child) {
        child += child + 1 < count && heap[child + 1].step < heap[child].step;
        if (heap[child].step >= moved.step) break;
        heap[at] = heap[child];
    }
    heap[at] = moved;
}

/* The long-step ratio test, for a variable that must move by `violation` against `sign`. Variables are sent to
   their other bound, cheapest first, until one more would be too much; that one is returned, to become basic.
   If all of them are not enough, -1 is returned, and `violation` is what remains. */
static int entering(Simplex *s, double sign, double *violation)
{
    Breakpoint *heap = s->breakpoints;
    int count = 0, total = s->columns + s->rows;
    double largest = 0;
    for (int v = 0; v < total; v++) {
        double size = fabs(s->alpha[v]);
        largest = size > largest ? size : largest;
        heap[count].variable = v;
        count += sign * s->alpha[v] * (2 * s->value[v] - s->lower[v] - s->upper[v]) > 0;
    }
    int all = count;
    double negligible = 0;
    count = 0;
    for (int c = 0; c < all; c++) {
        int v = heap[c].variable;
        double step = s->reduced[v] / (sign * s->alpha[v]);
        if (fabs(s->alpha[v]) > PIVOT * largest)
            heap[count++] = (Breakpoint){step > 0 ? step : 0, v};
        else
            negligible += fabs(s->alpha[v]) * (s->upper[v] - s->lower[v]);
    }
    all = count;
    for (int at = count / 2; at--;) sift_down(heap, count, at);
    while (count) {
        Breakpoint next = heap[0];
        int q = next.variable;
        *violation -= fabs(s->alpha[q]) * (s->upper[q] - s->lower[q]);
        if (*violation <= 0 || (count == 1 && *violation <= negligible + FEASIBLE * largest)) {
            for (int c = count; c < all; c++) {
                int v = heap[c].variable;
                s->value[v] = s->value[v] == s->upper[v] ? s->lower[v] : s->upper[v];
            }
            return q;
        }
        heap[0] = heap[--count];
        sift_down(heap, count, 0);
        heap[count] = next;
    }
    *violation -= negligible + FEASIBLE * largest;
    return -1;
}

static void reduced_costs(Simplex *s, const double *cost, double *out)
{
    memcpy(out, cost, s->columns * sizeof(double));
    memset(out + s->columns, 0, s->rows * sizeof(double));
    in_nonbasic_terms(s, out, 0, s->columns);
}

void simplex_clear(Simplex *s)
{
    s->size = 0;
    for (int v = 0; v < s->columns + s->rows; v++) s->place[v] = -1;
}

HOT void simplex_restore(Simplex *s, char *wanted)
{
    simplex_clear(s);
    for (int i = 0; i < s->rows; i++) {
        if (!wanted[s->columns + i]) continue;
        tableau_row(s, s->columns + i);
        int q = -1;
        double largest = RESTORED_PIVOT;
        for (int j = 0; j < s->columns; j++)
            if (wanted[j] && fabs(s->alpha[j]) > largest) largest = fabs(s->alpha[j]), q = j;
        if (q >= 0) exchange(s, s->columns + i, q), wanted[q] = 0;
    }
}

HOT int simplex_solve(Simplex *s, const double *cost, double *ray)
{
    int total = s->columns + s->rows;
    reduced_costs(s, cost, s->reduced);
    memset(s->excused, 0, total);
    for (int v = 0; v < total; v++) s->value[v] = is_basic(s, v) ? 0 : s->reduced[v] > 0 ? s->upper[v] : s->lower[v];
    for (int v = 0; v < total; v++) s->weight[v] = range(s, v) > EQUATION ? range(s, v) : EQUATION_RANGE;
    update_values(s, s->value, 2);
    for (int pivots = 0; pivots < 100 + 10 * s->rows; pivots++) {
        int p = most_violated(s);
        if (p < 0) return 0;
        double sign = s->value[p] > s->upper[p] ? 1 : -1, bound = sign > 0 ? s->upper[p] : s->lower[p];
        double violation = sign * (s->value[p] - bound);
        tableau_row(s, p);
        int q = entering(s, sign, &violation);
        if (q < 0 && violation > 0) {
            for (int i = 0; i < s->rows; i++) ray[i] = sign * ((s->columns + i == p) - s->alpha[s->columns + i]);
            return 1;
        }
        if (q < 0) {
            s->excused[p] = 1;
            continue;
        }
        update_weights(s, p, q);
        double step = s->reduced[q] / s->alpha[q];
        add(s->reduced, -step, s->alpha, 0, total);
        s->reduced[q] = 0, s->reduced[p] = step, s->value[p] = bound;
        exchange(s, p, q);
        update_values(s, s->value, 1);
    }
    return 0;
}

HOT void simplex_multipliers(Simplex *s, const double *cost, double *multipliers)
{
    reduced_costs(s, cost, s->alpha);
    for (int v = s->columns; v < s->columns + s->rows; v++) {
        /* A row that only the perturbation holds on this side would charge the bound its whole range. */
        int astray = s->upper[v] - s->lower[v] > 2 && (s->alpha[v] > 0) != (s->value[v] == s->upper[v]);
        multipliers[v - s->columns] = astray ? 0 : s->alpha[v];
    }
}

HOT double simplex_error(Simplex *s, const double *cost, const double *multipliers)
{
    double *residual = s->alpha, gap = 0, violation = 0;
    memcpy(residual, cost, s->columns * sizeof(double));
    for (int i = 0; i < s->rows; i++) {
        int v = s->columns + i;
        double value = dot(s->row[i], s->value, s->first[i], s->last[i]);
        add(residual, -multipliers[i], s->row[i], s->first[i], s->last[i]);
        gap += multipliers[i] * (multipliers[i] > 0 ? s->upper[v] : s->lower[v]);
        violation += fabs(value - s->upper[v]) + fabs(value - s->lower[v]) - (s->upper[v] - s->lower[v]);
    }
    for (int j = 0; j < s->columns; j++) {
        gap += fabs(residual[j]) - cost[j] * s->value[j];
        violation += fabs(s->value[j]) > 1 ? fabs(s->value[j]) - 1 : 0;
    }
    return fabs(gap) + violation;
}
