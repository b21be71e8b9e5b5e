/* Takes one row through every tree, which is the quickest way for a few rows. */
#ifndef HOTSET_ROW_H
#define HOTSET_ROW_H

#include "values.h"

enum { GROUP = 256 }; /* Trees descended in step, so that their loads overlap. */

/* A row's value in one slot, in a form that needs no branch on whether that is a category. */
typedef struct {
    const uint16_t *words; /* For a category: its code's word in the slot's first set. */
    uint32_t is_set;       /* All ones, or 0 for a number. */
    uint16_t bit, rank;    /* A category's bit in that word, or a number's rank. The other is 0. */
} Reading;

INLINE Reading read_slot(const Body *body, const Slot *slot, double value)
{
    static const uint16_t NO_WORDS[1];
    uint16_t rank;
    rank_values(body, slot, &value, 1, &rank);
    if (slot->kind != CATEGORY)
        return (Reading){NO_WORDS, 0, 0, rank};
    return (Reading){body->words + slot->start + rank / 16, ~0u, (uint16_t)(1u << rank % 16), 0};
}

/* 1 for right: a rank is above the test, or a set's bit is above 0. */
INLINE size_t side_of(const Reading *readings, const Split *split, bool sets)
{
    const Reading *own = &readings[split->slot];
    uint32_t test = split->test;
    if (!sets)
        return own->rank > test;
    uint32_t member = own->words[test & own->is_set] & own->bit;
    return (own->rank | member) > (test & ~own->is_set);
}

INLINE double add_symmetric_leaves(const Body *body, const Reading *readings, bool sets, double sum)
{
    const Cell *cell = body->cells;
    for (uint32_t tree = 0; tree < body->head->trees; tree++) {
        const Cell *leaves = cell, *level = leaves + (1u << body->trees[tree]);
        size_t leaf = 0;
        for (cell = level + body->trees[tree]; level < cell; level++)
            leaf = 2 * leaf + side_of(readings, &level->split, sets);
        sum += leaves[leaf].leaf;
    }
    return sum;
}

/* Each pass takes one step in every tree of a group, and drops those that reach a leaf. */
INLINE double add_leaves(const Body *body, const Reading *readings, bool sets, double sum)
{
    if (body->head->symmetric)
        return add_symmetric_leaves(body, readings, sets, sum);
    const Cell *cell = body->cells, *at[GROUP];
    uint8_t moving[GROUP];
    for (uint32_t first = 0, trees = body->head->trees; first < trees; first += GROUP) {
        size_t count = trees - first < GROUP ? trees - first : GROUP;
        for (size_t tree = 0; tree < count; tree++) {
            at[tree] = cell + body->trees[first + tree] + 1;
            cell = at[tree] + body->trees[first + tree];
            moving[tree] = (uint8_t)tree;
        }
        for (size_t left = count, kept = 0; left > 0; left = kept, kept = 0)
            for (size_t i = 0; i < left; i++) {
                uint8_t tree = moving[i];
                const Cell *here = at[tree];
                ptrdiff_t step = here->split.step[side_of(readings, &here->split, sets)];
                at[tree] = here + step;
                moving[kept] = tree;
                kept += step > 0;
            }
        for (size_t tree = 0; tree < count; tree++)
            sum += at[tree]->leaf;
    }
    return sum;
}

/* Adds the row's leaves to `sum`. Its values are `line` apart; `readings` holds one a slot. */
OUTLINE double add_row(const Body *body, const double *row, size_t line, Reading *readings,
                       double sum)
{
    for (uint32_t s = 0; s < body->head->slots; s++)
        readings[s] = read_slot(body, &body->slots[s], row[body->slots[s].feature * line]);
    if (body->set_words)
        return add_leaves(body, readings, true, sum);
    return add_leaves(body, readings, false, sum);
}

#endif
