/* A packed body, and the checks that make it safe to score. layout.py declares the same records.
 *
 * After `open_body` accepts some bytes, every index in them is inside its section and every step
 * between splits goes forwards. No value of a double, in the body or in a row, can change that.
 */
#ifndef HOTSET_BODY_H
#define HOTSET_BODY_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { MISSING_RIGHT = 1, ZERO_IS_MISSING = 2, CATEGORY = 4 };
enum { SENTINEL_LEFT = 8, SENTINEL_RIGHT = 16, SENTINEL = SENTINEL_LEFT | SENTINEL_RIGHT };
enum { IDENTITY, EXP, EXPM1, SIGNED_SQUARE, LINKS };
enum { WEIGHT, CENTRE, LOW, HIGH, MISSING, LINE_NUMBERS };
enum { MAX_COUNT = 65535, MAX_SPLITS = 16383, MAX_SYMMETRIC_DEPTH = 14 };

typedef struct {
    uint32_t features;
    uint16_t link, symmetric;
    uint32_t terms, slots, numbers, cells, trees, words;
    double intercept, low, high;
} Head;

typedef struct {
    uint16_t feature, kind;
    uint32_t codes, start, count;
} Slot;

typedef struct {
    uint16_t slot, test;
    int16_t step[2]; /* Left, right: forwards to a split, or backwards to a leaf. */
} Split;

typedef union {
    Split split;
    double leaf;
} Cell;

typedef struct {
    uint32_t terms, gaps;
    double intercept, power;
} Tail;

typedef struct {
    double low, high, least;
} Bounds;

typedef struct {
    uint16_t first, second;
    float weight;
} Gap;

typedef struct {
    const Head *head;
    const Slot *terms, *slots;
    const double *numbers;
    const Cell *cells;
    /* How many splits each stores, after its leaves. A symmetric tree stores one for each level. */
    const uint32_t *trees;
    const uint16_t *words;
    uint64_t set_words; /* Summed over the splits that test a set. */
    const Tail *tail;   /* NULL in format 1, which has none of the rest. */
    const Bounds *bounds;
    const Slot *spread;
    const Gap *gaps;
} Body;

static inline uint32_t leaves_of(const Body *body, uint32_t tree)
{
    return body->head->symmetric ? 1u << body->trees[tree] : body->trees[tree] + 1;
}

static inline uint32_t set_width(const Slot *slot) { return (slot->codes + 15) / 16; }

static inline bool slot_is_valid(const Slot *slot, uint32_t features, uint32_t pool)
{
    uint64_t end = (uint64_t)slot->start + slot->count + (slot->kind & SENTINEL ? 2 : 0);
    return slot->feature < features && slot->count <= MAX_COUNT && end <= pool
        && (slot->kind == CATEGORY || !(slot->kind & ~(MISSING_RIGHT | ZERO_IS_MISSING | SENTINEL)))
        && slot->codes <= MAX_COUNT && (slot->kind == CATEGORY) == (slot->codes > 0);
}

static inline bool terms_are_valid(const Slot *terms, uint32_t count, uint32_t features,
                                   uint32_t numbers)
{
    for (const Slot *term = terms; term < terms + count; term++)
        if (!slot_is_valid(term, features, numbers)
            || term->count != (term->kind == CATEGORY ? term->codes : LINE_NUMBERS))
            return false;
    return true;
}

/* Whether it lands on a later split or on a leaf. 16 bits are enough, and vectorise best. */
static inline uint16_t step_is_valid(uint16_t from, int16_t step, uint16_t splits)
{
    uint16_t to_split = (uint16_t)(step - 1), to_leaf = (uint16_t)~(from + step);
    return (to_split < (uint16_t)(splits - from - 1)) | (to_leaf <= splits);
}

/* A symmetric tree has no steps, and too few splits to be worth vectorising. */
static inline bool levels_are_valid(Body *body, const Cell *root, uint32_t levels)
{
    uint32_t slots = body->head->slots, words = 0;
    for (const Cell *cell = root; cell < root + levels; cell++) {
        if (cell->split.slot >= slots)
            return false;
        const Slot *slot = &body->slots[cell->split.slot];
        uint32_t width = set_width(slot);
        if (cell->split.test + width + (width == 0) > slot->count)
            return false;
        words += width;
    }
    body->set_words += words;
    return true;
}

/* This is most of a load's work, and nearly every file is valid, so its loops never exit early. */
static inline bool splits_are_valid(Body *body, const Cell *root, uint16_t splits)
{
    uint16_t valid = 1, slots = (uint16_t)body->head->slots;
    for (uint16_t i = 0; i < splits; i++) {
        const Split *split = &root[i].split;
        uint16_t steps = step_is_valid(i, split->step[0], splits)
            & step_is_valid(i, split->step[1], splits);
        valid &= (split->slot < slots) & steps;
    }
    if (!valid)
        return false;
    uint32_t words = 0, overrun = 0;
    for (uint16_t i = 0; i < splits; i++) {
        const Slot *slot = &body->slots[root[i].split.slot];
        uint32_t width = set_width(slot);
        overrun |= slot->count - root[i].split.test - width - (width == 0);
        words += width;
    }
    body->set_words += words;
    return overrun <= MAX_COUNT; /* Else one of the differences was negative. */
}

static inline bool open_tail(Body *body, const char *bytes, size_t size)
{
    if (size < sizeof(Tail))
        return false;
    const Tail *tail = body->tail = (const Tail *)bytes;
    uint32_t features = body->head->features;
    if (size != sizeof(Tail) + sizeof(Bounds) * features + sizeof(Slot) * (uint64_t)tail->terms
            + sizeof(Gap) * (uint64_t)tail->gaps)
        return false;
    body->bounds = (const Bounds *)(tail + 1);
    body->spread = (const Slot *)(body->bounds + features);
    body->gaps = (const Gap *)(body->spread + tail->terms);
    for (const Gap *gap = body->gaps; gap < body->gaps + tail->gaps; gap++)
        if (gap->first >= features || gap->second >= features)
            return false;
    /* The feature after the last is the model's own sum. */
    return terms_are_valid(body->spread, tail->terms, features + 1, body->head->numbers);
}

/* Returns NULL, or the name of the part that is malformed. `bytes` must be aligned to 8. */
static inline const char *open_body(Body *body, const void *bytes, size_t size)
{
    if (size < sizeof(Head))
        return "size";
    const Head *head = body->head = bytes;
    uint64_t needed = sizeof(Head) + sizeof(Slot) * ((uint64_t)head->terms + head->slots)
        + 8 * ((uint64_t)head->numbers + head->cells) + 4 * (uint64_t)head->trees
        + 2 * (uint64_t)head->words;
    uint64_t padded = (needed + 7) / 8 * 8;
    if (needed != size && padded > size)
        return "size";
    if (head->link >= LINKS || head->symmetric > 1 || head->features > MAX_COUNT
        || head->slots > MAX_COUNT)
        return "head";
    body->terms = (const Slot *)(head + 1);
    body->slots = body->terms + head->terms;
    body->numbers = (const double *)(body->slots + head->slots);
    body->cells = (const Cell *)(body->numbers + head->numbers);
    body->trees = (const uint32_t *)(body->cells + head->cells);
    body->words = (const uint16_t *)(body->trees + head->trees);
    body->set_words = 0;
    body->tail = NULL;

    if (needed != size && !open_tail(body, (const char *)bytes + padded, size - padded))
        return "tail";
    if (!terms_are_valid(body->terms, head->terms, head->features, head->numbers))
        return "terms";
    for (const Slot *slot = body->slots; slot < body->slots + head->slots; slot++)
        if (!slot_is_valid(slot, head->features,
                           slot->kind == CATEGORY ? head->words : head->numbers))
            return "slots";

    uint32_t first = 0;
    for (uint32_t tree = 0; tree < head->trees; tree++) {
        uint32_t splits = body->trees[tree];
        if (splits == 0 || splits > (head->symmetric ? MAX_SYMMETRIC_DEPTH : MAX_SPLITS))
            return "trees";
        uint32_t leaves = leaves_of(body, tree);
        if (leaves + splits > head->cells - first)
            return "trees";
        const Cell *root = body->cells + first + leaves;
        if (head->symmetric ? !levels_are_valid(body, root, splits)
                            : !splits_are_valid(body, root, (uint16_t)splits))
            return "splits";
        first += leaves + splits;
    }
    return first == head->cells ? NULL : "trees";
}

#endif
