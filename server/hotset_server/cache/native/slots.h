/* Values `adaptive`'s residents, and finds the cheapest. Nothing here calls Python.
 *
 * The network's output for a resident changes only with its row or with the network, and its rate
 * only when its age also enters another band. So each slot keeps both, and most valuations are
 * four comparisons.
 */
#ifndef HOTSET_SLOTS_H
#define HOTSET_SLOTS_H

#include "network.h"

enum { CANDIDATES = 12, PROPOSED = CANDIDATES / 2, MIN_SAMPLED = 8, MAX_SAMPLED = 64 };

static const double SECONDS_PER_SAMPLED = 8e-6;

typedef struct {
    Py_ssize_t row;
    /* `weights` hold for this network and this state of the row, and `rate` also until then. */
    uint64_t network_number;
    double row_time, row_count, rate_until;
    double density, prefetch_until, prefetch_worth, size;
    PyObject *key;
    float rate, weights[CURVES];
} Slot;

typedef struct {
    double worth;
    Py_ssize_t slot;
} Valued;

/* The cheapest of a sample, in rising order. */
typedef struct {
    Valued items[CANDIDATES];
    int count;
} Candidates;

typedef struct {
    Slot *slots;
    Py_ssize_t count, capacity, turn;
    Candidates candidates;
    double now;
    const Row *table; /* It has the row of every slot. */
    const double *band_ends;
    const float *outlooks;
    Py_ssize_t bands, horizons;
    uint64_t network_number;
    Network network;
} Slots;

/* How many bands end at or before an age. */
static inline Py_ssize_t band_of(const Slots *all, double age)
{
    Py_ssize_t low = 0;
    for (Py_ssize_t span = all->bands; span > 1; span -= span / 2)
        low += (all->band_ends[low + span / 2 - 1] <= age) * (span / 2);
    return low;
}

static inline void update_rate(const Slots *all, Slot *slot)
{
    Py_ssize_t band = band_of(all, all->now - slot->row_time);
    const float *outlook = all->outlooks + band * all->horizons * CURVES;
    slot->rate = 0;
    for (Py_ssize_t horizon = 0; horizon < all->horizons; horizon++, outlook += CURVES) {
        float rate = 0;
        for (int c = 0; c < CURVES; c++)
            rate += outlook[c] * slot->weights[c];
        slot->rate = rate > slot->rate ? rate : slot->rate;
    }
    slot->rate_until = band < all->bands - 1 ? slot->row_time + all->band_ends[band] : INFINITY;
}

static double worth_of(const Slots *all, Slot *slot)
{
    const double *row = all->table[slot->row];
    if (slot->network_number != all->network_number || slot->row_time != row[LAST] ||
        slot->row_count != row[COUNTS - 1]) {
        Activations seen;
        forward(&all->network, row, &seen);
        memcpy(slot->weights, seen.weights, sizeof slot->weights);
        slot->network_number = all->network_number;
        slot->row_time = row[LAST];
        slot->row_count = row[COUNTS - 1];
        slot->rate_until = -INFINITY;
    }
    if (all->now >= slot->rate_until)
        update_rate(all, slot);
    double worth = slot->rate * slot->density;
    bool forecast = all->now < slot->prefetch_until && slot->prefetch_worth > worth;
    return forecast ? slot->prefetch_worth : worth;
}

static inline bool precedes(Valued a, Valued b)
{
    return a.worth < b.worth || (a.worth == b.worth && a.slot < b.slot);
}

/* Inserts the slot in order, unless it is there already or all the others are cheaper. */
static void consider(const Slots *all, Py_ssize_t slot, Candidates *lowest)
{
    Valued valued = {worth_of(all, all->slots + slot), slot}, *items = lowest->items;
    int place = lowest->count;
    while (place && precedes(valued, items[place - 1]))
        place--;
    if (place == CANDIDATES)
        return;
    for (int i = 0; i < lowest->count; i++)
        if (items[i].slot == slot)
            return;
    lowest->count += lowest->count < CANDIDATES;
    memmove(items + place + 1, items + place, (lowest->count - 1 - place) * sizeof *items);
    items[place] = valued;
}

/* The cheapest of the candidates and of about `width` slots, spread evenly. */
static inline Candidates sample(const Slots *all, double width)
{
    width = width > MAX_SAMPLED ? MAX_SAMPLED : width > MIN_SAMPLED ? width : MIN_SAMPLED;
    Py_ssize_t stride = (Py_ssize_t)(all->count / width) + 1;
    Candidates lowest = {.count = 0};
    for (int i = 0; i < all->candidates.count; i++)
        if (all->candidates.items[i].slot < all->count)
            consider(all, all->candidates.items[i].slot, &lowest);
    for (Py_ssize_t slot = all->turn % stride; slot < all->count; slot += stride)
        consider(all, slot, &lowest);
    return lowest;
}

#endif
