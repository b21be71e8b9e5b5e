/* Exact Shapley values of a body's sum: path-dependent TreeSHAP (Lundberg et al., 2020).
 *
 * On the path to a leaf, let z be the share of the cover that passes all the tests of one feature,
 * and o be 1 if the row passes them and 0 if not. That leaf gives feature i
 *
 *     value * (o_i - z_i) * integral over t in [0, 1] of the product, for j != i, of f_j(t),
 *     where f_j(t) = z_j * (1 - t) + o_j * t.
 *
 * This is a polynomial of lower degree than the path has features, so Gauss-Legendre quadrature at
 * half as many points is exact. One descent carries the product of all the f_j down, and the sum
 * of value * product back up. Each branch then credits its feature with the change that it made
 * to (o - z) / f. A tree so takes time in proportion to leaves * depth, where TreeSHAP's own
 * algorithm takes leaves * depth^2 (as in Linear TreeShap: Yu et al., 2022).
 */
#ifndef HOTSET_SHAP_H
#define HOTSET_SHAP_H

#include "values.h"

enum {
    MAX_EXPLAINED_DEPTH = 512,
    BLOCK = 32, /* Rows that descend together, sharing the divisions. One bit each of a RowSet. */
    POINTS = 4, /* Quadrature points in one descent. More take more descents. */
};

typedef uint32_t RowSet;

typedef struct {
    double at[POINTS];
} Points;

/* A body, its appendix, and what `place_appendix` and `measure_trees` find in them. */
typedef struct {
    Body body;
    const double *means;
    const float *covers;
    uint32_t depth, max_leaves;
    double base;
} Explained;

/* Nodes are numbered as the cells of an ordinary tree are: the leaves, then the root, and so on. */
typedef struct {
    const Cell *cells;
    uint32_t leaves;
    bool symmetric;
    double *covers; /* For each node. */
} Tree;

/* What the path so far has asked of one feature. */
typedef struct {
    double share;
    RowSet passed;
} Tested;

typedef struct {
    const Body *body;
    Tree tree;
    Points t, weight;
    size_t rows, line;
    double *amounts; /* `line` apart for each feature. */
    Tested *tested;
    uint16_t *ranks; /* BLOCK for each slot. */
} Descent;

INLINE uint32_t child_of(const Tree *tree, uint32_t node, int side)
{
    if (!tree->symmetric)
        return node + (uint32_t)tree->cells[node].split.step[side];
    uint32_t child = 2 * node - tree->leaves + 1 + (uint32_t)side, nodes = 2 * tree->leaves - 1;
    return child < nodes ? child : child - nodes;
}

/* The share of a split's training rows that went to one child. Half if it had none. */
INLINE double share_of(const Tree *tree, uint32_t node, uint32_t child)
{
    return tree->covers[node] > 0 ? tree->covers[child] / tree->covers[node] : 0.5;
}

/* Moves on to the tree at `*cells` and `*covers`, and moves those past it. */
INLINE void next_tree(const Body *body, uint32_t index, const Cell **cells, const float **covers,
                      Tree *tree)
{
    uint32_t leaves = leaves_of(body, index);
    *tree = (Tree){*cells, leaves, body->head->symmetric, tree->covers};
    double *cover = tree->covers;
    for (uint32_t leaf = 0; leaf < leaves; leaf++)
        cover[leaf] = (*covers)[leaf];
    for (uint32_t node = 2 * leaves - 2; node >= leaves; node--)
        cover[node] = cover[child_of(tree, node, 0)] + cover[child_of(tree, node, 1)];
    *cells += leaves + body->trees[index];
    *covers += leaves;
}

/* Returns false if the appendix is not the size that the body calls for. */
static inline bool place_appendix(Explained *model, const void *bytes, size_t size)
{
    const Head *head = model->body.head;
    uint64_t leaves = 0;
    for (uint32_t tree = 0; tree < head->trees; tree++) {
        uint32_t own = leaves_of(&model->body, tree);
        model->max_leaves = own > model->max_leaves ? own : model->max_leaves;
        leaves += own;
    }
    if (size != sizeof(double) * (uint64_t)head->terms + sizeof(float) * leaves)
        return false;
    model->means = bytes;
    model->covers = (const float *)(model->means + head->terms);
    return true;
}

/* Finds the depth and the base, with `scratch` for 6 * max_leaves doubles. Returns false if two
 * splits lead to one node, since a descent could then take exponential time. */
static inline bool measure_trees(Explained *model, double *scratch)
{
    const Body *body = &model->body;
    const Cell *cells = body->cells;
    const float *covers = model->covers;
    Tree tree = {.covers = scratch};
    double *reach = scratch + 2 * model->max_leaves;
    uint32_t *depths = (uint32_t *)(reach + 2 * model->max_leaves);

    model->base = body->head->intercept;
    for (uint32_t term = 0; term < body->head->terms; term++)
        model->base += model->means[term];
    for (uint32_t index = 0; index < body->head->trees; index++) {
        next_tree(body, index, &cells, &covers, &tree);
        memset(depths, 0, 2 * tree.leaves * sizeof *depths);
        reach[tree.leaves] = 1;
        for (uint32_t node = tree.leaves; node < 2 * tree.leaves - 1; node++)
            for (int side = 0; side < 2; side++) {
                uint32_t child = child_of(&tree, node, side);
                if (depths[child] || (node > tree.leaves && !depths[node]))
                    return false;
                depths[child] = depths[node] + 1;
                reach[child] = reach[node] * share_of(&tree, node, child);
            }
        for (uint32_t leaf = 0; leaf < tree.leaves; leaf++) {
            model->base += reach[leaf] * tree.cells[leaf].leaf;
            model->depth = depths[leaf] > model->depth ? depths[leaf] : model->depth;
        }
    }
    return true;
}

/* Point `index` of the Gauss-Legendre rule of `count` points on [0, 1], by Newton's method. */
static void gauss_legendre(uint32_t count, uint32_t index, double *point, double *weight)
{
    double x = cos(acos(-1) * (index + 0.75) / (count + 0.5)), slope = 1;
    for (int step = 0; step < 6; step++) {
        double lower = 1, value = x;
        for (uint32_t degree = 2; degree <= count; degree++) {
            double next = ((2 * degree - 1) * x * value - (degree - 1) * lower) / degree;
            lower = value;
            value = next;
        }
        slope = count * (x * value - lower) / (x * x - 1);
        x -= value / slope;
    }
    *point = (1 + x) / 2;
    *weight = 1 / ((1 - x * x) * slope * slope);
}

/* `product` has each row's product on the path to `node`. Fills `total` with the sum, over the
 * leaves below, of value * product. The levels below use what follows `total`. */
static void descend_from(const Descent *d, uint32_t node, uint32_t level,
                         const Points *restrict product, Points *restrict total)
{
    const Tree *tree = &d->tree;
    const size_t rows = d->rows;
    const Split *split = &tree->cells[tree->symmetric ? tree->leaves + level : node].split;
    size_t feature = d->body->slots[split->slot].feature;
    double *restrict amounts = d->amounts + feature * d->line;
    const Tested before = d->tested[feature];
    RowSet right = 0;
    for (size_t r = 0; r < rows; r++)
        right |= (RowSet)goes_right(d->body, split, d->ranks[BLOCK * split->slot + r]) << r;
    Points inverse;
    for (int p = 0; p < POINTS; p++)
        inverse.at[p] = 1 / (before.share * (1 - d->t.at[p]) + d->t.at[p]);

    for (int side = 0; side < 2; side++) {
        uint32_t child = child_of(tree, node, side);
        double share = share_of(tree, node, child);
        Tested after = {before.share * share, before.passed & (side ? right : ~right)};

        /* By how a row fares: it failed this feature earlier, it fails here, or it passes. */
        Points ratio[3], credit[3];
        for (int p = 0; p < POINTS; p++) {
            double t = d->t.at[p], fails = after.share * (1 - t);
            double earlier = (1 - before.share) * inverse.at[p];
            ratio[0].at[p] = share;
            ratio[1].at[p] = fails * inverse.at[p];
            ratio[2].at[p] = (fails + t) * inverse.at[p];
            credit[0].at[p] = 0;
            credit[1].at[p] = d->weight.at[p] * (-1 / (1 - t) - earlier);
            credit[2].at[p] = d->weight.at[p] * ((1 - after.share) / (fails + t) - earlier);
        }

        Points *next = total + rows, *below = next + rows;
        bool is_leaf = child < tree->leaves;
        double value = is_leaf ? tree->cells[child].leaf : 1;
        Points *made = is_leaf ? below : next;
        uint8_t fares[BLOCK];
        for (size_t r = 0; r < rows; r++) {
            fares[r] = (uint8_t)((before.passed >> r & 1) + (after.passed >> r & 1));
            for (int p = 0; p < POINTS; p++)
                made[r].at[p] = product[r].at[p] * ratio[fares[r]].at[p] * value;
        }
        if (!is_leaf) {
            d->tested[feature] = after;
            descend_from(d, child, level + 1, next, below);
        }
        for (size_t r = 0; r < rows; r++) {
            Points sum = below[r], part;
            for (int p = 0; p < POINTS; p++) {
                part.at[p] = sum.at[p] * credit[fares[r]].at[p];
                total[r].at[p] = side ? total[r].at[p] + sum.at[p] : sum.at[p];
            }
            amounts[r] += (part.at[0] + part.at[2]) + (part.at[1] + part.at[3]);
        }
    }
    d->tested[feature] = before;
}

static inline size_t level_count(const Explained *model)
{
    return 2 * ((size_t)model->depth + 1);
}

static inline size_t explaining_size(const Explained *model)
{
    const Head *head = model->body.head;
    return sizeof(Points) * BLOCK * level_count(model) + sizeof(double) * 2 * model->max_leaves
        + sizeof(Tested) * head->features + sizeof(uint16_t) * BLOCK * head->slots;
}

INLINE void explain_trees(const Explained *model, Descent *d, Points *levels)
{
    const Head *head = model->body.head;
    uint32_t degree = model->depth < head->features ? model->depth : head->features;
    uint32_t points = (degree + 2 * POINTS - 1) / (2 * POINTS) * POINTS;
    for (uint32_t first = 0; first < points; first += POINTS) {
        for (uint32_t p = 0; p < POINTS; p++)
            gauss_legendre(points, first + p, &d->t.at[p], &d->weight.at[p]);
        const Cell *cells = model->body.cells;
        const float *covers = model->covers;
        for (uint32_t index = 0; index < head->trees; index++) {
            next_tree(d->body, index, &cells, &covers, &d->tree);
            descend_from(d, d->tree.leaves, 0, levels, levels + d->rows);
        }
    }
}

/* `matrix` and `amounts` have a line of `rows` for each feature; `scratch`, `explaining_size`. */
static inline void explain(const Explained *model, const double *matrix, double *amounts,
                           size_t rows, void *scratch)
{
    const Body *body = &model->body;
    const Head *head = body->head;
    Points *levels = scratch;
    Descent d = {.body = body, .line = rows};
    d.tree.covers = (double *)(levels + BLOCK * level_count(model));
    d.tested = (Tested *)(d.tree.covers + 2 * model->max_leaves);
    d.ranks = (uint16_t *)(d.tested + head->features);
    for (size_t feature = 0; feature < head->features; feature++)
        d.tested[feature] = (Tested){1, ~(RowSet)0};

    memset(amounts, 0, sizeof *amounts * rows * head->features);
    for (uint32_t index = 0; index < head->terms; index++) {
        size_t start = body->terms[index].feature * rows;
        add_term(body, &body->terms[index], matrix + start, rows, amounts + start);
        for (size_t r = 0; r < rows; r++)
            amounts[start + r] -= model->means[index];
    }
    for (size_t first = 0; first < rows; first += BLOCK) {
        d.rows = rows - first < BLOCK ? rows - first : BLOCK;
        d.amounts = amounts + first;
        for (size_t r = 0; r < d.rows; r++)
            levels[r] = (Points){{1, 1, 1, 1}};
        for (size_t s = 0; s < head->slots; s++)
            rank_values(body, &body->slots[s], matrix + body->slots[s].feature * rows + first,
                        d.rows, d.ranks + BLOCK * s);
        explain_trees(model, &d, levels);
    }
}

#endif
