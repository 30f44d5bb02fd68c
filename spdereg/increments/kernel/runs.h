/* A run is one column's increments over a stretch of rows, copied into a small buffer.
 *
 * All loops go through the panel a stretch at a time, and within it a run at a time. Only this
 * file knows of strides: whatever the memory order, the arithmetic sees consecutive times in
 * consecutive lanes, and the panel comes from memory once.
 */

enum { STRETCH = 256 }; /* increments; a multiple of LANES */
enum { HISTORY = 8 };   /* the earlier increments that the first terms of a stretch reach back to */
enum { LINE = 64 };     /* bytes in a cache line */
enum { SHORT_ROW = 2048 }; /* bytes: a stretch of such rows fits a processor's second cache */

typedef struct {
    ptrdiff_t first, length;
} Stretch;

typedef struct {
    /* NaN stands for increments before the panel's first, and fills the last vector. */
    double buffer[HISTORY + STRETCH + LANES] __attribute__((aligned(LINE)));
    bool holes; /* whether any of them is NaN */
} Run;

INLINE ptrdiff_t least(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }

INLINE ptrdiff_t magnitude(ptrdiff_t a) { return a < 0 ? -a : a; }

INLINE Stretch stretch_from(ptrdiff_t first, ptrdiff_t end) {
    return (Stretch){first, least(STRETCH, end - first)};
}

INLINE const double *increments_of(const Run *run) { return run->buffer + HISTORY; }

INLINE const char *address_of(const Increments *x, ptrdiff_t row, ptrdiff_t column) {
    return x->values + row * x->row_stride + column * x->column_stride;
}

/* Memory that will be needed soon, to be requested a line at a time between the arithmetic.
 * The processor's own prefetching does not follow the order in which the runs are read. The
 * addresses are integers, as they may lie outside the panel, which a prefetch allows. */
typedef struct {
    uintptr_t address;
    ptrdiff_t step; /* for each increment */
} Ahead;

INLINE void prefetch(Ahead ahead, ptrdiff_t t) {
    __builtin_prefetch((const void *)(ahead.address + (uintptr_t)(t * ahead.step)), 0, 2);
}

/* What to request while working on the run of `column`. */
INLINE Ahead ahead_of(const Increments *x, Stretch s, ptrdiff_t column) {
    const ptrdiff_t down = x->row_stride, across = x->column_stride;
    ptrdiff_t rows, columns, step;
    if (magnitude(down) <= magnitude(across)) { /* Column-major: a later run. */
        const bool wraps = column + 4 >= x->width;
        rows = wraps ? STRETCH : 0, columns = (column + 4) % x->width, step = down;
    } else if (magnitude(down) <= SHORT_ROW) { /* This column's share of the next stretch. */
        step = down / x->width;
        return (Ahead){(uintptr_t)address_of(x, s.first, 0) + STRETCH * (down + column * step), step};
    } else { /* A line holds 8 columns, and each asks for an eighth of the rows, further right. */
        rows = column % 8 * (STRETCH / 8), columns = column / 8 * 8 + 16, step = down / 8;
    }
    return (Ahead){(uintptr_t)address_of(x, s.first, 0) + rows * down + columns * across, step};
}

/* Increments from number `first` on, in whole vectors. Each returns where it met a NaN. */

INLINE Mask difference_column(
    const Increments *x, ptrdiff_t first, ptrdiff_t count, ptrdiff_t column, double *d
) {
    const char *values = address_of(x, first, column);
    const ptrdiff_t stride = x->row_stride, offsets[] = {0, stride, 2 * stride, 3 * stride};
    const double factor = x->factors[column], *scales = x->scales;
    Vector start = repeated(cell(values));
    Mask absent = {0};
    for (ptrdiff_t t = 0; t < count; t += LANES) {
        const char *next = values + (t + 1) * stride;
        const Vector end = stride == sizeof(double) ? load(next) : gather(next, offsets);
        Vector step = (end - (stride == sizeof(double) ? load(next - stride) : shifted(start, end))) * factor;
        if (scales) step *= load(scales + first + t);
        absent |= step != step;
        store(d + t, step);
        start = end;
    }
    return absent;
}

/* For LANES columns that lie side by side in memory. */
INLINE Mask difference_rows(
    const Increments *x, ptrdiff_t first, ptrdiff_t count, ptrdiff_t column, double *d[LANES]
) {
    const char *row = address_of(x, first, column);
    const ptrdiff_t stride = x->row_stride;
    const double *scales = x->scales;
    const Vector factors = load(x->factors + column);
    Vector start = load(row), sum = {0};
    for (ptrdiff_t t = 0; t < count; t += LANES) {
        Vector steps[LANES], part = {0};
        for (int i = 0; i < LANES; i++) {
            const Vector end = load(row += stride);
            steps[i] = (end - start) * factors;
            if (scales) steps[i] *= scales[first + t + i];
            part = i ? part + steps[i] : steps[i];
            start = end;
        }
        sum += part;
        transpose(steps);
        for (int i = 0; i < LANES; i++) store(d[i] + t, steps[i]);
    }
    return sum != sum;
}

/* Load the runs of `width` consecutive columns, at most LANES. */
static void load_runs(const Increments *x, Stretch s, ptrdiff_t column, ptrdiff_t width, Run *runs) {
    const ptrdiff_t before = least(HISTORY, s.first), first = s.first - before;
    const ptrdiff_t count = before + s.length, whole = count / LANES * LANES;
    const bool side_by_side = x->column_stride == sizeof(double) && width == LANES;
    double *d[LANES];
    for (int i = 0; i < width; i++) d[i] = runs[i].buffer + HISTORY - before;
    const bool holes = side_by_side && bits(difference_rows(x, first, whole, column, d));
    for (int i = 0; i < width; i++) {
        runs[i].holes = side_by_side ? holes : bits(difference_column(x, first, whole, column + i, d[i]));
        runs[i].holes |= before < HISTORY || whole < count;
        for (ptrdiff_t t = first + whole; t < first + count; t++) {
            const double step = cell(address_of(x, t + 1, column + i)) - cell(address_of(x, t, column + i));
            d[i][t - first] = step * x->factors[column + i] * (x->scales ? x->scales[t] : 1);
        }
        for (ptrdiff_t t = 0; t < HISTORY - before; t++) runs[i].buffer[t] = NAN;
        store(d[i] + count, repeated(NAN));
    }
}

/* A walk through consecutive columns, which keeps the runs of the latest two. */
typedef struct {
    Run runs[2 * LANES];
    Stretch stretch;
    ptrdiff_t start, end;
} Walk;

INLINE void begin_walk(Walk *walk, Stretch s, ptrdiff_t start, ptrdiff_t end) {
    walk->stretch = s, walk->start = start, walk->end = end;
}

INLINE Run *run_of(Walk *walk, ptrdiff_t column) {
    return &walk->runs[(size_t)(column - walk->start) % (2 * LANES)];
}

/* The run of `column`, which must be the walk's first or follow the last one. */
INLINE const Run *step_to(const Increments *x, Walk *walk, ptrdiff_t column) {
    if ((column - walk->start) % LANES == 0)
        load_runs(x, walk->stretch, column, least(LANES, walk->end - column), run_of(walk, column));
    return run_of(walk, column);
}
