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

#include "row.h"
#include "spread.h"
#include "sweep.h"

enum {
    FEW_ROWS = 5,        /* So many go faster one by one. */
    MAX_BLOCK = 2048,    /* Rows ranked together, while their ranks fit... */
    RANK_BYTES = 131072, /* ...this much cache. */
    CURSORS = 2048,      /* Pairs of a row and a tree walked together. At least MAX_BLOCK. */
    PENDING = 8,         /* Swept trees whose leaves are added together, to save stores. */
    STEP_COST = 7,       /* Roughly the cycles to walk one row through one split. */
    CACHE_LINE = 64,
};

/* A row on its way down a tree, in one register: its cell, its place in `reached`, and the row. */
typedef uint64_t Cursor;

INLINE Cursor cursor_at(uint32_t cell, size_t place, size_t row)
{
    return (Cursor)cell << 32 | place << 16 | row;
}

typedef struct {
    Cursor cursors[CURSORS], reached[CURSORS];
    /* Each row's leaf in the pending trees. The padding keeps the lines in different cache sets. */
    int16_t leaves[PENDING][MAX_BLOCK + CACHE_LINE / 2];
    uint16_t ranks[];
} Scratch;

typedef struct {
    const Body *body;
    const double *matrix; /* A line of `rows` for each feature. */
    double *results;      /* Three such lines: value, low, high. */
    size_t rows;
    void *scratch; /* Of `scratch_size` bytes. */
    Sweep *sweep;
    double split_cost; /* Roughly the cycles that it takes for one split. */
} Job;

static inline size_t block_stride(const Body *body, size_t rows)
{
    size_t fits = RANK_BYTES / (4 * ((size_t)body->head->slots + 1));
    size_t limit = fits < MAX_BLOCK ? fits + 1 : MAX_BLOCK;
    return ((rows < limit ? rows : limit) + LANES - 1) / LANES * LANES;
}

static inline size_t scratch_size(const Body *body, size_t rows)
{
    if (rows <= FEW_ROWS)
        return sizeof(Reading) * body->head->slots;
    return CACHE_LINE + sizeof(Scratch) + 4 * block_stride(body, rows) * body->head->slots;
}

INLINE void rank_block(const Job *job, size_t first, const Block *block)
{
    size_t rows = block->rows, stride = block->stride;
    for (size_t s = 0; s < job->body->head->slots; s++) {
        const Slot *slot = &job->body->slots[s];
        const double *values = job->matrix + slot->feature * job->rows + first;
        uint16_t *ranks = block->ranks + 2 * s * stride, *bits = ranks + stride;
        /* A sweep runs to the end of its lanes, whether or not they hold rows. */
        memset(ranks + rows, 0, (2 * stride - rows) * sizeof *ranks);
        rank_values(job->body, slot, values, rows, ranks);
        if (slot->kind == CATEGORY)
            for (size_t r = 0; r < rows; r++)
                bits[r] = (uint16_t)(1u << ranks[r] % 16);
    }
}

/* Takes every cursor one step a pass, and drops those that reach a leaf. There is no branch to
 * mispredict, and no step waits for another. */
INLINE void descend(const Body *body, Scratch *scratch, const Block *block, Cursor *end, bool sets)
{
    const Cell *cells = body->cells;
    const Slot *slots = body->slots;
    const uint16_t *words = body->words, *ranks = block->ranks;
    size_t stride = block->stride;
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
OUTLINE void descend_all(const Body *body, Scratch *scratch, const Block *block, Cursor *end)
{
    if (body->set_words)
        descend(body, scratch, block, end, true);
    else
        descend(body, scratch, block, end, false);
}

/* Walks as many trees as there are cursors for, from the one at `*tree` and `*cell`. The writer
 * puts a tree's busiest splits first, so sweeping only `top` of them saves half of a walk. */
INLINE void walk(const Job *job, Scratch *scratch, const Block *block, uint32_t *tree,
                 uint32_t *cell, uint32_t top, double *restrict sums)
{
    const Body *body = job->body;
    Cursor *end = scratch->cursors;
    size_t count = 0, rows = block->rows;
    for (; *tree < body->head->trees && count + rows <= CURSORS; ++*tree) {
        uint32_t splits = body->trees[*tree], root = *cell + splits + 1;
        *cell = root + splits;
        if (top == 0) {
            for (size_t r = 0; r < rows; r++, count++)
                *end++ = cursor_at(root, count, r);
            continue;
        }
        int16_t *at = scratch->leaves[0];
        job->sweep(body, body->cells + root, splits < top ? splits : top, block, at);
        for (size_t r = 0; r < rows; r++, count++) {
            *end = scratch->reached[count] = cursor_at(root + at[r], count, r);
            end += at[r] >= 0;
        }
    }
    descend_all(body, scratch, block, end);
    for (size_t r = 0; r < rows; r++) {
        double sum = sums[r];
        for (size_t place = r; place < count; place += rows)
            sum += body->cells[scratch->reached[place] >> 32].leaf;
        sums[r] = sum;
    }
}

OUTLINE void add_pending(const Scratch *scratch, const Cell *const *roots, size_t trees,
                         size_t rows, double *restrict sums)
{
    if (trees == PENDING)
        for (size_t r = 0; r < rows; r++)
            for (int tree = 0; tree < PENDING; tree++)
                sums[r] += roots[tree][scratch->leaves[tree][r]].leaf;
    else
        for (size_t tree = 0; tree < trees; tree++)
            for (size_t r = 0; r < rows; r++)
                sums[r] += roots[tree][scratch->leaves[tree][r]].leaf;
}

INLINE void add_trees(const Job *job, size_t first, size_t stride, size_t rows, double *sums)
{
    const Body *body = job->body;
    Scratch *scratch = (Scratch *)((char *)job->scratch + -(uintptr_t)job->scratch % CACHE_LINE);
    Block block = {scratch->ranks, stride, rows};
    rank_block(job, first, &block);

    double words_per_split = (double)body->set_words / (body->head->cells / 2 + 1);
    double sweep_cost = (double)((rows + LANES - 1) / LANES) * job->split_cost;
    /* So many splits can be swept in the time that it takes to walk every row one step. */
    double level = STEP_COST * (double)rows / (sweep_cost * (1 + words_per_split / 2));
    uint32_t top = level >= 16 ? (uint32_t)level : 0;
    uint32_t max_swept = body->head->symmetric ? MAX_SYMMETRIC_DEPTH : (uint32_t)(5 * level);

    for (uint32_t tree = 0, cell = 0, trees = body->head->trees; tree < trees;) {
        const Cell *roots[PENDING];
        size_t pending = 0;
        for (; pending < PENDING && tree < trees && body->trees[tree] <= max_swept; pending++) {
            cell += leaves_of(body, tree);
            roots[pending] = body->cells + cell;
            job->sweep(body, roots[pending], body->trees[tree], &block, scratch->leaves[pending]);
            cell += body->trees[tree++];
        }
        if (pending)
            add_pending(scratch, roots, pending, rows, sums);
        else
            walk(job, scratch, &block, &tree, &cell, top, sums);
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
INLINE size_t score(const Job *job)
{
    const Body *body = job->body;
    const Head *head = body->head;
    bool is_few = job->rows <= FEW_ROWS;
    size_t stride = is_few ? FEW_ROWS : block_stride(body, job->rows), not_finite = 0;
    for (size_t first = 0; first < job->rows; first += stride) {
        size_t rows = job->rows - first < stride ? job->rows - first : stride;
        double *sums = job->results + first, *low = sums + job->rows, *high = low + job->rows;
        for (size_t r = 0; r < rows; r++)
            sums[r] = head->intercept;
        for (const Slot *term = body->terms; term < body->terms + head->terms; term++)
            add_term(body, term, job->matrix + term->feature * job->rows + first, rows, sums);
        if (is_few)
            for (size_t r = 0; r < rows; r++)
                sums[r] = add_row(body, job->matrix + r, rows, job->scratch, sums[r]);
        else
            add_trees(job, first, stride, rows, sums);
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
