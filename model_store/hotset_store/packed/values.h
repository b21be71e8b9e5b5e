/* How terms and splits read a line of encoded values. */
#ifndef HOTSET_VALUES_H
#define HOTSET_VALUES_H

#include <math.h>
#include <string.h>

#include "body.h"

#if defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline))
#define OUTLINE static __attribute__((noinline))
#else
#define INLINE static inline
#define OUTLINE static
#endif

static const double ZERO = (double)1e-35f;

INLINE uint16_t code_of(double value, uint32_t codes)
{
    return value >= 0 && value < codes ? (uint16_t)value : 0;
}

INLINE void add_term(const Body *body, const Slot *term, const double *values, size_t rows,
                     double *sums)
{
    const double *numbers = body->numbers + term->start;
    if (term->kind == CATEGORY) {
        for (size_t r = 0; r < rows; r++)
            sums[r] += numbers[code_of(values[r], term->codes)];
        return;
    }
    double weight = numbers[WEIGHT], centre = numbers[CENTRE], missing = numbers[MISSING];
    double low = numbers[LOW], high = numbers[HIGH];
    for (size_t r = 0; r < rows; r++) {
        double x = values[r], clipped = x < low ? low : x > high ? high : x;
        sums[r] += isnan(x) ? missing : weight * (clipped - centre);
    }
}

/* How many thresholds each value exceeds. The searches run in step, so their loads overlap. */
INLINE void rank_numbers(const Body *body, const Slot *slot, const double *values, size_t rows,
                         uint16_t *ranks)
{
    const double *thresholds = body->numbers + slot->start;
    memset(ranks, 0, rows * sizeof *ranks);
    for (uint32_t left = slot->count; left > 0; left /= 2) {
        uint32_t probe = (left - 1) / 2, skip = probe + 1;
        for (size_t r = 0; r < rows; r++)
            ranks[r] += skip & -(uint32_t)(thresholds[ranks[r] + probe] < values[r]);
    }
    uint16_t missing = slot->kind & MISSING_RIGHT ? (uint16_t)slot->count : 0;
    double blank = slot->kind & ZERO_IS_MISSING ? ZERO : -1;
    for (size_t r = 0; r < rows; r++)
        ranks[r] = fabs(values[r]) > blank ? ranks[r] : missing;
    if (slot->kind & SENTINEL) {
        double low = thresholds[slot->count], high = thresholds[slot->count + 1];
        uint16_t sentinel = slot->kind & SENTINEL_RIGHT ? (uint16_t)slot->count : 0;
        for (size_t r = 0; r < rows; r++)
            ranks[r] = low <= values[r] && values[r] <= high ? sentinel : ranks[r];
    }
}

/* What splits compare: a number's rank, or a category's code. */
INLINE void rank_values(const Body *body, const Slot *slot, const double *values, size_t rows,
                        uint16_t *ranks)
{
    if (slot->kind != CATEGORY)
        rank_numbers(body, slot, values, rows, ranks);
    else
        for (size_t r = 0; r < rows; r++)
            ranks[r] = code_of(values[r], slot->codes);
}

INLINE bool goes_right(const Body *body, const Split *split, uint16_t rank)
{
    const Slot *slot = &body->slots[split->slot];
    if (slot->kind != CATEGORY)
        return rank > split->test;
    return body->words[slot->start + split->test + rank / 16] >> rank % 16 & 1;
}

#endif
