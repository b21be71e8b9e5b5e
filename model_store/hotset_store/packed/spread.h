/* Each row's scale for its interval. */
#ifndef HOTSET_SPREAD_H
#define HOTSET_SPREAD_H

#include "values.h"

/* Adds the weight of each gap whose two features are both null or unseen. The writer sorts gaps,
 * so a feature that every row has is looked at once. */
INLINE void add_gaps(const Body *body, const double *matrix, size_t line, size_t rows,
                     double *restrict weights)
{
    int complete = -1;
    for (const Gap *gap = body->gaps; gap < body->gaps + body->tail->gaps; gap++) {
        if (gap->first == complete)
            continue;
        const double *first = matrix + gap->first * line, *second = matrix + gap->second * line;
        double first_least = body->bounds[gap->first].least;
        double second_least = body->bounds[gap->second].least, weight = gap->weight;
        int64_t absent = 0;
        for (size_t r = 0; r < rows; r++) {
            absent |= !(first[r] >= first_least);
            weights[r] += (first[r] >= first_least) | (second[r] >= second_least) ? 0 : weight;
        }
        complete = absent ? -1 : gap->first;
    }
}

/* `matrix` has `line` values for each feature. `spare` is room for `rows` more. */
INLINE void scale_intervals(const Body *body, const double *matrix, size_t line, const double *sums,
                            size_t rows, double *scales, double *spare)
{
    const Tail *tail = body->tail;
    if (tail == NULL || (tail->terms == 0 && tail->gaps == 0 && tail->intercept == 0)) {
        for (size_t r = 0; r < rows; r++)
            scales[r] = 1;
        return;
    }
    for (size_t r = 0; r < rows; r++) {
        scales[r] = tail->intercept;
        spare[r] = 0;
    }
    for (const Slot *term = body->spread; term < body->spread + tail->terms; term++) {
        bool reads_sum = term->feature == body->head->features;
        add_term(body, term, reads_sum ? sums : matrix + term->feature * line, rows, scales);
    }
    add_gaps(body, matrix, line, rows, spare);
    for (size_t r = 0; r < rows; r++)
        scales[r] = sqrt(exp(2 * scales[r]) + (spare[r] > 0 ? pow(spare[r], tail->power) : 0));
}

#endif
