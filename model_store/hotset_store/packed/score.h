/* Scores rows against a checked body.
 *
 * Each value becomes a 16-bit rank among its slot's thresholds, so trees compare small integers
 * and are still exact. A tree is then either swept or walked, whichever is cheaper. Every row adds
 * its terms and leaves in the same order either way, so its result never depends on its batch.
 *
 * This is plain C, written for compilers to vectorise, and built once for each instruction set.
 */
#ifndef HOTSET_SCORE_H
#define HOTSET_SCORE_H

#include "spread.h"
#include "values.h"

enum {
    LANES = 128,         /* Rows swept together. */
    FEW_ROWS = 4,        /* So many go through a symmetric tree faster one by one. */
    MAX_BLOCK = 2048,    /* Rows ranked together, while their ranks fit... */
    RANK_BYTES = 131072, /* ...this much cache. */
    CURSORS = 2048,      /* Pairs of a row and a tree walked together. At least MAX_BLOCK. */
    STEP_COST = 7,       /* Roughly the cycles to walk one row through one split. */
};

/* A row on its way down a tree, in one register: its cell, its place in `reached`, and the row. */
typedef uint64_t Cursor;

INLINE Cursor cursor_at(uint32_t cell, size_t place, size_t row)
{
    return (Cursor)cell << 32 | place << 16 | row;
}

typedef struct {
    Cursor cursors[CURSORS], reached[CURSORS];
    /* Two lines of `stride` for each slot: ranks or codes, then a code's bit within its word. */
    uint16_t ranks[];
} Scratch;

typedef struct {
    const Body *body;
    const double *matrix; /* A line of `rows` for each feature. */
    double *results;      /* Three such lines: value, low, high. */
    size_t rows;
    Scratch *scratch; /* Of `scratch_size` bytes. */
} Job;

static size_t block_stride(const Body *body, size_t rows)
{
    if (rows == 1)
        return 1;
    size_t fits = RANK_BYTES / (4 * ((size_t)body->head->slots + 1));
    size_t limit = fits < MAX_BLOCK ? fits + 1 : MAX_BLOCK;
    return ((rows < limit ? rows : limit) + LANES - 1) / LANES * LANES;
}

static size_t scratch_size(const Body *body, size_t rows)
{
    return sizeof(Scratch) + 4 * block_stride(body, rows) * body->head->slots;
}

INLINE void rank_block(const Job *job, size_t first, size_t rows, size_t stride)
{
    for (size_t s = 0; s < job->body->head->slots; s++) {
        const Slot *slot = &job->body->slots[s];
        const double *values = job->matrix + slot->feature * job->rows + first;
        uint16_t *ranks = job->scratch->ranks + 2 * s * stride, *bits = ranks + stride;
        /* A sweep runs to the end of its lanes, whether or not they hold rows. */
        memset(ranks + rows, 0, (2 * stride - rows) * sizeof *ranks);
        rank_values(job->body, slot, values, rows, ranks);
        if (slot->kind == CATEGORY)
            for (size_t r = 0; r < rows; r++)
                bits[r] = (uint16_t)(1u << ranks[r] % 16);
    }
}

/* For each lane, the word of a set that holds the bit for its code. */
INLINE void select_words(const Body *body, const Slot *slot, uint16_t test, const uint16_t *codes,
                         uint16_t *restrict word)
{
    const uint16_t *set = body->words + slot->start + test;
    for (int r = 0; r < LANES; r++)
        word[r] = set[0];
    for (uint16_t w = 1, width = (uint16_t)set_width(slot); w < width; w++) {
        uint16_t own = set[w], from = (uint16_t)(16 * w);
        for (int r = 0; r < LANES; r++)
            word[r] = codes[r] >= from ? own : word[r];
    }
}

/* Visits the first `splits` in order, and moves on whichever rows stand at each. That is far more
 * comparisons than a walk makes, but they need no lookups, so a vector does dozens at a time.
 * `ends` gets each row's cell, counted from the root: a leaf's is negative. */
INLINE void sweep(const Body *body, const Cell *root, uint32_t splits, const uint16_t *ranks,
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

/* Takes every cursor one step a pass, and drops those that reach a leaf. There is no branch to
 * mispredict, and no step waits for another. */
INLINE void descend(const Body *body, Scratch *scratch, size_t stride, Cursor *end, bool sets)
{
    const Cell *cells = body->cells;
    const Slot *slots = body->slots;
    const uint16_t *words = body->words, *ranks = scratch->ranks;
    while (end > scratch->cursors) {
        Cursor *kept = scratch->cursors;
        for (const Cursor *next = kept; next < end; next++) {
            Cursor cursor = *next;
            const Split *split = &cells[cursor >> 32].split;
            size_t rank = ranks[2 * stride * split->slot + (uint16_t)cursor];
            size_t right = rank > split->test;
            if (sets) {
                const Slot *slot = &slots[split->slot];
                size_t is_set = -(size_t)(slot->kind == CATEGORY);
                size_t word = words[(rank / 16 + slot->start + split->test) & is_set];
                right ^= (right ^ word >> rank % 16) & is_set & 1;
            }
            int64_t step = split->step[right];
            *kept = scratch->reached[(uint32_t)cursor >> 16] = cursor + ((Cursor)step << 32);
            kept += step > 0;
        }
        end = kept;
    }
}

/* Kept out of its caller, where its loop would be short of registers. */
OUTLINE void descend_all(const Body *body, Scratch *scratch, size_t stride, Cursor *end)
{
    if (body->set_words)
        descend(body, scratch, stride, end, true);
    else
        descend(body, scratch, stride, end, false);
}

/* Walks as many trees as there are cursors for, from the one at `*tree` and `*cell`. The writer
 * puts a tree's busiest splits first, so sweeping only `top` of them saves half of a walk. */
INLINE void walk(const Job *job, uint32_t *tree, uint32_t *cell, uint32_t top, size_t stride,
                 size_t rows, double *restrict sums)
{
    const Body *body = job->body;
    Scratch *scratch = job->scratch;
    Cursor *end = scratch->cursors;
    size_t count = 0;
    for (; *tree < body->head->trees && count + rows <= CURSORS; ++*tree) {
        uint32_t splits = body->trees[*tree], root = *cell + splits + 1;
        *cell = root + splits;
        if (top == 0) {
            for (size_t r = 0; r < rows; r++, count++)
                *end++ = cursor_at(root, count, r);
            continue;
        }
        for (size_t first = 0; first < rows; first += LANES) {
            int16_t at[LANES];
            sweep(body, body->cells + root, splits < top ? splits : top, scratch->ranks + first,
                  stride, at);
            for (size_t r = 0; r < LANES && first + r < rows; r++, count++) {
                *end = scratch->reached[count] = cursor_at(root + at[r], count, first + r);
                end += at[r] >= 0;
            }
        }
    }
    descend_all(body, scratch, stride, end);
    for (size_t r = 0; r < rows; r++) {
        double sum = sums[r];
        for (size_t place = r; place < count; place += rows)
            sum += body->cells[scratch->reached[place] >> 32].leaf;
        sums[r] = sum;
    }
}

/* `split_cost` is roughly the cycles to sweep one split. */
INLINE void add_trees(const Job *job, size_t stride, size_t rows, double *sums, double split_cost)
{
    const Body *body = job->body;
    double words_per_split = (double)body->set_words / (body->head->cells / 2 + 1);
    double sweeps = (double)((rows + LANES - 1) / LANES);
    /* So many splits can be swept in the time that it takes to walk every row one step. */
    double level = STEP_COST * (double)rows / (sweeps * split_cost * (1 + words_per_split / 2));
    uint32_t top = stride >= LANES && level >= 16 ? (uint32_t)level : 0;
    uint32_t max_swept = stride >= LANES ? (uint32_t)(5 * level) : 0;

    for (uint32_t tree = 0, cell = 0; tree < body->head->trees;) {
        uint32_t splits = body->trees[tree];
        if (splits > max_swept) {
            walk(job, &tree, &cell, top, stride, rows, sums);
            continue;
        }
        const Cell *root = body->cells + cell + splits + 1;
        for (size_t first = 0; first < rows; first += LANES) {
            int16_t at[LANES];
            sweep(body, root, splits, job->scratch->ranks + first, stride, at);
            for (size_t r = 0, end = rows - first < LANES ? rows - first : LANES; r < end; r++)
                sums[first + r] += root[at[r]].leaf;
        }
        tree += 1;
        cell += 2 * splits + 1;
    }
}

/* In a symmetric tree, each level's one test gives one bit of the leaf's index. */
INLINE void find_leaves(const Body *body, const Cell *levels, uint32_t depth, const uint16_t *ranks,
                        size_t stride, uint16_t *restrict leaves)
{
    uint16_t leaf[LANES] = {0};
    for (uint32_t level = 0; level < depth; level++) {
        Split split = levels[level].split;
        const Slot *slot = &body->slots[split.slot];
        const uint16_t *rank = ranks + 2 * stride * split.slot, *bit = rank + stride;
        if (slot->kind != CATEGORY) {
            for (int r = 0; r < LANES; r++)
                leaf[r] = (uint16_t)(2 * leaf[r] + (rank[r] > split.test));
            continue;
        }
        uint16_t word[LANES];
        select_words(body, slot, split.test, rank, word);
        for (int r = 0; r < LANES; r++)
            leaf[r] = (uint16_t)(2 * leaf[r] + ((uint16_t)(word[r] & bit[r]) != 0));
    }
    memcpy(leaves, leaf, sizeof leaf);
}

INLINE void add_symmetric_trees(const Job *job, size_t stride, size_t rows, double *restrict sums)
{
    const Body *body = job->body;
    const uint16_t *ranks = job->scratch->ranks;
    const Cell *leaves = body->cells;
    for (uint32_t tree = 0; tree < body->head->trees; tree++) {
        uint32_t depth = body->trees[tree];
        const Cell *levels = leaves + (1u << depth);
        size_t first = 0;
        for (; first + FEW_ROWS < rows; first += LANES) {
            uint16_t leaf[LANES];
            find_leaves(body, levels, depth, ranks + first, stride, leaf);
            for (size_t r = 0, end = rows - first < LANES ? rows - first : LANES; r < end; r++)
                sums[first + r] += leaves[leaf[r]].leaf;
        }
        for (; first < rows; first++) {
            size_t leaf = 0;
            for (const Split *split = &levels->split; split < &levels->split + depth; split++)
                leaf = 2 * leaf + goes_right(body, split, ranks[2 * stride * split->slot + first]);
            sums[first] += leaves[leaf].leaf;
        }
        leaves = levels + depth;
    }
}

static double linked(uint32_t link, double sum)
{
    switch (link) {
    case EXP: return exp(sum);
    case EXPM1: return expm1(sum);
    case SIGNED_SQUARE: return sum * fabs(sum);
    default: return sum;
    }
}

/* Returns how many values are not finite. */
INLINE size_t score(const Job *job, double split_cost)
{
    const Body *body = job->body;
    const Head *head = body->head;
    size_t stride = block_stride(body, job->rows), not_finite = 0;
    for (size_t first = 0; first < job->rows; first += stride) {
        size_t rows = job->rows - first < stride ? job->rows - first : stride;
        double *sums = job->results + first, *low = sums + job->rows, *high = low + job->rows;
        for (size_t r = 0; r < rows; r++)
            sums[r] = head->intercept;
        for (const Slot *term = body->terms; term < body->terms + head->terms; term++)
            add_term(body, term, job->matrix + term->feature * job->rows + first, rows, sums);
        rank_block(job, first, rows, stride);
        if (head->symmetric)
            add_symmetric_trees(job, stride, rows, sums);
        else
            add_trees(job, stride, rows, sums, split_cost);
        scale_intervals(body, job->matrix + first, job->rows, sums, rows, low, high);
        for (size_t r = 0; r < rows; r++) {
            double scale = low[r];
            low[r] = linked(head->link, sums[r] + head->low * scale);
            high[r] = linked(head->link, sums[r] + head->high * scale);
            sums[r] = linked(head->link, sums[r]);
            not_finite += !isfinite(sums[r]);
        }
    }
    return not_finite;
}

#endif
