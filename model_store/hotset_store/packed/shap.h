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

#include "covers.h"

enum {
    MAX_EXPLAINED_DEPTH = 512,
    BLOCK = 32, /* Rows that descend together, sharing the divisions. One bit each of a RowSet. */
    POINTS = 4, /* Quadrature points in one descent. More take more descents. */
};

typedef uint32_t RowSet;

typedef struct {
    double at[POINTS];
} Points;

/* What the path so far has asked of one feature. */
typedef struct {
    double share;
    RowSet passed;
    Points inverse; /* 1 / f, for the rows that passed. */
} Tested;

typedef struct {
    const Body *body;
    Tree tree;
    Points t, weight;
    Points failed; /* (o - z) / f for a row that fails, whatever z is. */
    size_t rows, line;
    double *amounts; /* `line` apart for each feature. */
    const Tested **tested; /* For each feature. */
    uint16_t *ranks;       /* BLOCK for each slot. */
} Descent;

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

/* For one branch, by how a row fares there: what multiplies its product, and what the branch's
 * feature is credited with for each unit of the total below. */
enum { FAILED_EARLIER, FAILS, PASSES, OUTCOMES };

typedef struct {
    Points ratio[OUTCOMES], credit[OUTCOMES];
} Branch;

/* Fills in `after`, and as much of the branch as the rows need. */
INLINE void take_branch(const Descent *d, const Tested *before, double share, RowSet follow,
                        Tested *after, Branch *branch)
{
    *after = (Tested){.share = before->share * share, .passed = before->passed & follow};
    for (int p = 0; p < POINTS; p++) {
        branch->ratio[FAILED_EARLIER].at[p] = share;
        branch->credit[FAILED_EARLIER].at[p] = 0;
    }
    if (before->passed & ~follow)
        for (int p = 0; p < POINTS; p++) {
            double t = d->t.at[p], inverse = before->inverse.at[p];
            branch->ratio[FAILS].at[p] = after->share * (1 - t) * inverse;
            branch->credit[FAILS].at[p]
                = d->weight.at[p] * (d->failed.at[p] - (1 - before->share) * inverse);
        }
    if (after->passed)
        for (int p = 0; p < POINTS; p++) {
            double t = d->t.at[p], inverse = before->inverse.at[p], f = after->share * (1 - t) + t;
            after->inverse.at[p] = 1 / f;
            branch->ratio[PASSES].at[p] = f * inverse;
            branch->credit[PASSES].at[p] = d->weight.at[p]
                * ((1 - after->share) * after->inverse.at[p] - (1 - before->share) * inverse);
        }
}

typedef void Visit(const Descent *, uint32_t, uint32_t, const Points *, Points *);

/* `product` has each row's product on the path to `node`. Fills `total` with the sum, over the
 * leaves below, of value * product. The levels below use what follows `total`. */
INLINE void visit(const Descent *d, uint32_t node, uint32_t level, const Points *restrict product,
                  Points *restrict total, size_t rows, Visit *visit_child)
{
    const Tree *tree = &d->tree;
    const Split *split = &tree->cells[tree->symmetric ? tree->leaves + level : node].split;
    size_t feature = d->body->slots[split->slot].feature;
    double *restrict amounts = d->amounts + feature * d->line;
    const Tested *before = d->tested[feature];
    RowSet right = 0;
    for (size_t r = 0; r < rows; r++)
        right |= (RowSet)goes_right(d->body, split, d->ranks[BLOCK * split->slot + r]) << r;

    for (int side = 0; side < 2; side++) {
        uint32_t child = child_of(tree, node, side);
        Tested after;
        Branch branch;
        take_branch(d, before, share_of(tree, node, child), side ? right : ~right, &after, &branch);

        Points *next = total + rows, *below = next + rows;
        bool is_leaf = child < tree->leaves;
        double value = is_leaf ? tree->cells[child].leaf : 1;
        Points *made = is_leaf ? below : next;
        uint8_t outcomes[BLOCK];
        for (size_t r = 0; r < rows; r++) {
            outcomes[r] = (uint8_t)((before->passed >> r & 1) + (after.passed >> r & 1));
            for (int p = 0; p < POINTS; p++)
                made[r].at[p] = product[r].at[p] * branch.ratio[outcomes[r]].at[p] * value;
        }
        if (!is_leaf) {
            d->tested[feature] = &after;
            visit_child(d, child, level + 1, next, below);
            d->tested[feature] = before;
        }
        for (size_t r = 0; r < rows; r++) {
            Points sum = below[r], part;
            for (int p = 0; p < POINTS; p++) {
                part.at[p] = sum.at[p] * branch.credit[outcomes[r]].at[p];
                total[r].at[p] = side ? total[r].at[p] + sum.at[p] : sum.at[p];
            }
            amounts[r] += (part.at[0] + part.at[2]) + (part.at[1] + part.at[3]);
        }
    }
}

OUTLINE void visit_for_one(const Descent *d, uint32_t node, uint32_t level, const Points *product,
                           Points *total)
{
    visit(d, node, level, product, total, 1, visit_for_one);
}

OUTLINE void visit_for_many(const Descent *d, uint32_t node, uint32_t level, const Points *product,
                            Points *total)
{
    visit(d, node, level, product, total, d->rows, visit_for_many);
}

static inline size_t level_count(const Explained *model)
{
    return 2 * ((size_t)model->depth + 1);
}

static inline size_t explaining_size(const Explained *model)
{
    const Head *head = model->body.head;
    return sizeof(Points) * BLOCK * level_count(model) + sizeof(double) * 2 * model->max_leaves
        + sizeof(Tested *) * head->features + sizeof(uint16_t) * BLOCK * head->slots;
}

INLINE void explain_trees(const Explained *model, Descent *d, Points *levels)
{
    const Head *head = model->body.head;
    uint32_t degree = model->depth < head->features ? model->depth : head->features;
    uint32_t points = (degree + 2 * POINTS - 1) / (2 * POINTS) * POINTS;
    Visit *visit_root = d->rows == 1 ? visit_for_one : visit_for_many;
    for (uint32_t first = 0; first < points; first += POINTS) {
        for (uint32_t p = 0; p < POINTS; p++) {
            gauss_legendre(points, first + p, &d->t.at[p], &d->weight.at[p]);
            d->failed.at[p] = -1 / (1 - d->t.at[p]);
        }
        const Cell *cells = model->body.cells;
        const float *covers = model->covers;
        for (uint32_t index = 0; index < head->trees; index++) {
            next_tree(d->body, index, &cells, &covers, &d->tree);
            visit_root(d, d->tree.leaves, 0, levels, levels + d->rows);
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
    d.tested = (const Tested **)(d.tree.covers + 2 * model->max_leaves);
    d.ranks = (uint16_t *)(d.tested + head->features);
    Tested untested = {.share = 1, .inverse = {{1, 1, 1, 1}}};
    for (size_t feature = 0; feature < head->features; feature++)
        d.tested[feature] = &untested;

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
        untested.passed = ~(RowSet)0 >> (BLOCK - d.rows);
        for (size_t r = 0; r < d.rows; r++)
            levels[r] = (Points){{1, 1, 1, 1}};
        for (size_t s = 0; s < head->slots; s++)
            rank_values(body, &body->slots[s], matrix + body->slots[s].feature * rows + first,
                        d.rows, d.ranks + BLOCK * s);
        explain_trees(model, &d, levels);
    }
}

#endif
