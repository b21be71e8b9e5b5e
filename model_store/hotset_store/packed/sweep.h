/* Takes many rows through one tree at once, in loops written for compilers to vectorise. */
#ifndef HOTSET_SWEEP_H
#define HOTSET_SWEEP_H

#include "values.h"

enum { LANES = 128 }; /* Rows swept together. */

/* Some rows' ranks, with room up to a multiple of LANES. */
typedef struct {
    /* Two lines of `stride` for each slot: ranks or codes, then a code's bit within its word. */
    uint16_t *ranks;
    size_t stride, rows;
} Block;

/* For each lane, the word of a set that holds the bit for its code. */
INLINE void select_words(const Body *body, const Slot *slot, uint16_t test, const uint16_t *codes,
                         uint16_t *restrict word)
{
    const uint16_t *set = body->words + slot->start + test;
    for (int r = 0; r < LANES; r++)
        word[r] = set[0];
    for (uint16_t w = 1, width = (uint16_t)set_width(slot); w < width; w++) {
        uint16_t own = set[w], from = (uint16_t)(16 * w);
        if (own == set[w - 1]) /* As nearly all are, in the set for a one-hot column. */
            continue;
        for (int r = 0; r < LANES; r++)
            word[r] = codes[r] >= from ? own : word[r];
    }
}

/* Visits the splits in order, and moves on whichever rows stand at each. That is far more
 * comparisons than a walk makes, but they need no lookups, so a vector does dozens at a time. */
INLINE void sweep_splits(const Body *body, const Cell *root, uint32_t splits, const uint16_t *ranks,
                         size_t stride, int16_t *ends)
{
    int16_t at[LANES] = {0};
    for (int16_t here = 0; here < (int16_t)splits; here++) {
        Split split = root[here].split;
        const Slot *slot = &body->slots[split.slot];
        const uint16_t *rank = ranks + 2 * stride * split.slot, *bit = rank + stride;
        int16_t left = (int16_t)(here + split.step[0]), right = (int16_t)(here + split.step[1]);
        if (slot->kind != CATEGORY) {
            for (int r = 0; r < LANES; r++) {
                int16_t next = rank[r] > split.test ? right : left;
                at[r] = at[r] == here ? next : at[r];
            }
            continue;
        }
        uint16_t word[LANES];
        select_words(body, slot, split.test, rank, word);
        for (int r = 0; r < LANES; r++) {
            int16_t next = (uint16_t)(word[r] & bit[r]) ? right : left;
            at[r] = at[r] == here ? next : at[r];
        }
    }
    memcpy(ends, at, sizeof at);
}

/* In a symmetric tree, each level's one test gives one bit of the leaf's index. Starting from -1
 * counts that back from the root. */
INLINE void sweep_levels(const Body *body, const Cell *root, uint32_t depth, const uint16_t *ranks,
                         size_t stride, int16_t *ends)
{
    int16_t at[LANES];
    for (int r = 0; r < LANES; r++)
        at[r] = -1;
    for (uint32_t level = 0; level < depth; level++) {
        Split split = root[level].split;
        const Slot *slot = &body->slots[split.slot];
        const uint16_t *rank = ranks + 2 * stride * split.slot, *bit = rank + stride;
        if (slot->kind != CATEGORY) {
            for (int r = 0; r < LANES; r++)
                at[r] = (int16_t)(2 * at[r] + (rank[r] > split.test));
            continue;
        }
        uint16_t word[LANES];
        select_words(body, slot, split.test, rank, word);
        for (int r = 0; r < LANES; r++)
            at[r] = (int16_t)(2 * at[r] + ((uint16_t)(word[r] & bit[r]) != 0));
    }
    memcpy(ends, at, sizeof at);
}

/* `ends` gets each row's cell after the first `splits`, counted from the root: a leaf's is
 * negative. It too needs room up to a multiple of LANES. */
INLINE void sweep(const Body *body, const Cell *root, uint32_t splits, const Block *block,
                  int16_t *ends)
{
    for (size_t first = 0; first < block->rows; first += LANES)
        if (body->head->symmetric)
            sweep_levels(body, root, splits, block->ranks + first, block->stride, ends + first);
        else
            sweep_splits(body, root, splits, block->ranks + first, block->stride, ends + first);
}

/* `sweep`, built for one instruction set. Inlined in its callers, it is short of registers. */
typedef void Sweep(const Body *, const Cell *, uint32_t, const Block *, int16_t *);

#endif
