/* A body's appendix, and its trees with a cover for every node, as explanations read them. */
#ifndef HOTSET_COVERS_H
#define HOTSET_COVERS_H

#include "values.h"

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

#endif
