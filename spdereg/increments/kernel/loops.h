/* The loops of the kernel, written once for vectors of LANES doubles. kernel.h has their
 * arguments. They touch no Python object, and allocate nothing. */

#include "vectors.h"

#include "runs.h"

#include "areas.h"

/* The sums of the checks */

/* Enter those increments of a run that exceed the smallest one kept. Of equals the earlier stays. */
static void keep_largest(const double *d, Stretch s, double *kept_sizes, double *kept_numbers) {
    enum { VECTORS = KEPT / LANES, BATCH = 32 };
    Vector sizes[VECTORS], numbers[VECTORS];
    memcpy(sizes, kept_sizes, sizeof sizes);
    memcpy(numbers, kept_numbers, sizeof numbers);
    for (ptrdiff_t start = 0; start < s.length; start += BATCH) {
        const double smallest = sizes[VECTORS - 1][LANES - 1];
        unsigned candidates = 0;
        for (int t = 0; t < BATCH && start + t < s.length; t += LANES)
            candidates |= bits(absolute(load(d + start + t)) > smallest) << t;
        for (; candidates; candidates &= candidates - 1) {
            const ptrdiff_t t = start + __builtin_ctz(candidates);
            const Vector size = repeated(fabs(d[t])), number = repeated((double)(s.first + t));
            for (int k = VECTORS - 1; k >= 0; k--) { /* Those below it move down by one. */
                const Vector above = shifted(k ? sizes[k - 1] : repeated(INFINITY), sizes[k]);
                const Vector its_number = shifted(numbers[k ? k - 1 : 0], numbers[k]);
                numbers[k] = choose(size > above, its_number, choose(size > sizes[k], number, numbers[k]));
                sizes[k] = larger(smaller(size, above), sizes[k]);
            }
        }
    }
    memcpy(kept_sizes, sizes, sizeof sizes);
    memcpy(kept_numbers, numbers, sizeof numbers);
}

INLINE Vector four_steps(const double *d) {
    return (load(d) + load(d - 1)) + (load(d - 2) + load(d - 3));
}

INLINE void add_check_terms(
    const double *d, const double *near, const double *far, Stretch s, Ahead ahead,
    CheckSums out, bool holes
) {
    Sum sums[CHECK_SUMS] = {0};
    Vector largest = {0}, smallest = repeated(1);
    Vector four_back = four_steps(d - 4), one_vector_back = four_steps(d - LANES);
    for (ptrdiff_t t = 0; t < s.length; t += LANES) {
        prefetch(ahead, t);
        const Vector now = load(d + t), square = now * now;
        add(&sums[SQUARE], square, holes);
        add(&sums[QUARTIC], square * square, holes);
        largest = larger(square, largest);
        smallest = smaller(square, smallest);
        add(&sums[NEAR], now * load(near + t), holes);
        add(&sums[FAR], now * load(far + t), holes);
        const Vector before = load(d + t - 1), earlier = load(d + t - 2), two = now + before;
        add(&sums[LAG1], now * before, holes);
        add(&sums[LAG2], now * (holes ? earlier + 0 * before : earlier), holes);
        add(&sums[STEP2], two * two, holes);
        const Vector four = four_steps(d + t), eight = four + four_back;
        add(&sums[STEP4], four * four, holes);
        add(&sums[STEP8], eight * eight, holes);
        four_back = LANES == 4 ? four : one_vector_back;
        one_vector_back = four;
    }
    sums[QUARTIC].count = sums[ZERO].count = sums[SQUARE].count;
    sums[STEP2].count = sums[LAG1].count;
#pragma GCC unroll 16
    for (int k = 0; k < CHECK_SUMS; k++) {
        out.totals[k] += total(sums[k].total);
        out.counts[k] += holes ? number(sums[k].count) : (double)s.length;
    }
    if (bits(smallest == 0)) {
        Mask zeros = {0};
        for (ptrdiff_t t = 0; t < s.length; t += LANES) zeros -= load(d + t) == 0;
        out.totals[ZERO] += number(zeros);
    }
    if (bits(largest >= out.sizes[KEPT - 1] * out.sizes[KEPT - 1]))
        keep_largest(d, s, out.sizes, out.numbers);
}

static void add_checks(
    const Increments *x, Stretch s, ptrdiff_t column, const Run *run, const Run *near,
    const Run *far, CheckSums all
) {
    const CheckSums out = {
        all.totals + column * CHECK_SUMS, all.counts + column * CHECK_SUMS,
        all.sizes + column * KEPT, all.numbers + column * KEPT,
    };
    const double *d = increments_of(run), *d_near = increments_of(near), *d_far = increments_of(far);
    if (run->holes || near->holes || far->holes)
        add_check_terms(d, d_near, d_far, s, ahead_of(x, s, column), out, true);
    else
        add_check_terms(d, d_near, d_far, s, ahead_of(x, s, column), out, false);
}

/* Column j's far partner is j + half, so the two halves are walked side by side. A column without
 * a partner is paired with itself, and that sum is ignored. With `only_complete`, returns false at
 * the first stretch that has a cell which is not finite. */
static bool sum_checks(const Increments *x, CheckSums out, const Areas *areas, bool only_complete) {
    const ptrdiff_t half = (x->width + 1) / 2;
    Walk left, right;
    ptrdiff_t block = 0;
    for (ptrdiff_t first = 0; first < x->count; first += STRETCH) {
        const Stretch s = stretch_from(first, x->count);
        bool holes = false;
        begin_walk(&left, s, 0, half);
        begin_walk(&right, s, half, x->width);
        load_runs(x, s, half - 1, 1, run_of(&right, half - 1));
        for (ptrdiff_t j = 0; j < half; j++) {
            const Run *run = step_to(x, &left, j);
            add_checks(x, s, j, run, j ? run_of(&left, j - 1) : run, run, out);
            holes |= run->holes;
            if (j + half == x->width) break;
            const Run *partner = step_to(x, &right, j + half);
            add_checks(x, s, j + half, partner, run_of(&right, j + half - 1), run, out);
            holes |= partner->holes;
        }
        for (ptrdiff_t j = 0; only_complete && j < x->width; j++) {
            const ptrdiff_t k = j * CHECK_SUMS + SQUARE;
            if (out.counts[k] < first + s.length || !isfinite(out.totals[k])) return false;
        }
        if (areas) block = add_areas(x, areas, s, block, holes);
    }
    return true;
}

/* `pairs` is (2, count). `sums` is (2, count): the totals, and the numbers of terms. */
static void sum_products(const Increments *x, const int64_t *pairs, ptrdiff_t count, double *sums) {
    Run left, right;
    for (ptrdiff_t first = 0; first < x->count; first += STRETCH) {
        const Stretch s = stretch_from(first, x->count);
        for (ptrdiff_t pair = 0; pair < count; pair++) {
            load_runs(x, s, pairs[pair], 1, &left);
            load_runs(x, s, pairs[count + pair], 1, &right);
            Sum sum = {0};
            for (ptrdiff_t t = 0; t < s.length; t += LANES)
                add(&sum, load(increments_of(&left) + t) * load(increments_of(&right) + t), true);
            sums[pair] += total(sum.total);
            sums[count + pair] += number(sum.count);
        }
    }
}

/* The sums of a single statistic */

INLINE Vector terms_at(const double *d, Term term) {
    Vector x = load(d);
    switch (term.kind) {
    case SQUARE_TERM:
        return x * x;
    case STEP2_TERM:
        x += load(d - 1);
        return x * x;
    case BIPOWER_TERM:
        return absolute(x * (load(d - 2) + 0 * load(d - 1)));
    default:
        x = absolute(x);
        for (int lane = 0; term.power != 1 && lane < LANES; lane++)
            x[lane] = term.power == 0.5 ? sqrt(x[lane]) : pow(x[lane], term.power);
        return x;
    }
}

/* `sums` is (blocks, 3, width): the totals, the numbers of terms, and the totals of their squares,
 * over blocks of `length` increments. */
static void sum_blocks(const Increments *x, Term term, ptrdiff_t length, double *sums) {
    Walk walk;
    for (ptrdiff_t start = 0; start < x->count; start += length, sums += 3 * x->width) {
        const ptrdiff_t end = least(start + length, x->count);
        for (ptrdiff_t first = start; first < end; first += STRETCH) {
            const Stretch s = stretch_from(first, end);
            begin_walk(&walk, s, 0, x->width);
            for (ptrdiff_t j = 0; j < x->width; j++) {
                const Ahead ahead = ahead_of(x, s, j);
                Sum sum = {0};
                Vector squares = {0};
                const double *d = increments_of(step_to(x, &walk, j));
                for (ptrdiff_t t = 0; t < s.length; t += LANES) {
                    prefetch(ahead, t);
                    const Vector terms = terms_at(d + t, term);
                    const Vector present = where(is_there(terms), terms);
                    add(&sum, terms, true);
                    squares += present * present;
                }
                sums[j] += total(sum.total);
                sums[x->width + j] += number(sum.count);
                sums[2 * x->width + j] += total(squares);
            }
        }
    }
}

/* For each increment, `count` sums across the columns of slope * term - offset, where the term is
 * there. `weights` is (2, width, count): slopes and offsets. `sums` is (count, x->count +
 * MOST_LANES). */
static void sum_rows(
    const Increments *x, Term term, const double *weights, ptrdiff_t count, double *sums
) {
    Walk walk;
    double terms[STRETCH] __attribute__((aligned(LINE)));
    for (ptrdiff_t first = 0; first < x->count; first += STRETCH) {
        const Stretch s = stretch_from(first, x->count);
        begin_walk(&walk, s, 0, x->width);
        for (ptrdiff_t j = 0; j < x->width; j++) {
            const Ahead ahead = ahead_of(x, s, j);
            const double *d = increments_of(step_to(x, &walk, j));
            for (ptrdiff_t t = 0; t < s.length; t += LANES) {
                prefetch(ahead, t);
                store(terms + t, terms_at(d + t, term));
            }
            for (ptrdiff_t k = 0; k < count; k++) {
                const double slope = weights[j * count + k];
                const double offset = weights[(x->width + j) * count + k];
                double *out = sums + k * (x->count + MOST_LANES) + first;
                for (ptrdiff_t t = 0; t < s.length; t += LANES) {
                    const Vector one = load(terms + t);
                    store(out + t, load(out + t) + where(is_there(one), one * slope - offset));
                }
            }
        }
    }
}

/* Missing cells */

/* Count the NaN in each row and column, in the order of memory. Returns whether a cell is infinite. */
static bool count_missing(const Increments *x, int64_t *in_rows, int64_t *in_columns) {
    const bool by_rows = magnitude(x->row_stride) > magnitude(x->column_stride);
    const ptrdiff_t lines = by_rows ? x->count + 1 : x->width;
    const ptrdiff_t length = by_rows ? x->width : x->count + 1;
    const ptrdiff_t stride = by_rows ? x->column_stride : x->row_stride;
    int64_t *in_lines = by_rows ? in_rows : in_columns, *across = by_rows ? in_columns : in_rows;
    bool infinite = false;
    for (ptrdiff_t i = 0; i < lines; i++) {
        const char *line = by_rows ? address_of(x, i, 0) : address_of(x, 0, i);
        for (ptrdiff_t start = 0; start < length; start += 2 * LANES) {
            const char *next = line + start * stride;
            const ptrdiff_t end = least(start + 2 * LANES, length);
            if (stride == sizeof(double) && end - start == 2 * LANES) {
                prefetch((Ahead){(uintptr_t)next, stride}, STRETCH);
                const Vector sum = load(next) + load(next + sizeof(Vector));
                if (!bits(sum - sum != 0)) continue; /* All are finite. */
            }
            for (ptrdiff_t k = start; k < end; k++) {
                const double value = cell(line + k * stride);
                if (isnan(value)) in_lines[i]++, across[k]++;
                infinite |= isinf(value) != 0;
            }
        }
    }
    return infinite;
}

#define LOOPS {sum_checks, sum_blocks, sum_products, sum_rows, count_missing}
