/* A header's lists of labels, lifted out of its JSON into one hash table, with no Python objects.
 *
 * Labels stay as JSON strings, quotes and escapes included. The writer has one way to escape any
 * text, so two labels are equal exactly if those bytes are.
 */
#ifndef HOTSET_LABELS_H
#define HOTSET_LABELS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum { NULL_CODE, UNSEEN, FIRST_LABEL };

typedef struct {
    uint32_t lists, labels, bytes, buckets;
    uint32_t lifted;  /* How much shorter the header is without its labels. */
    uint32_t *firsts; /* For each list and one more: the number of its first label. */
    uint32_t *starts; /* For each label and one more: where it starts in `text`. */
    uint32_t *index;  /* For each bucket: a label's number plus one, or 0. */
    char *text;       /* Every label, each followed by one byte. */
} LabelTable;

/* Returns where the next list's first label starts, or NULL. */
static inline const char *next_list(const char *at, const char *end)
{
    static const char KEY[] = "\"labels\":";
    const char *from = at;
    for (size_t size = sizeof KEY - 1; (at = memchr(at, '[', (size_t)(end - at))); at++)
        if ((size_t)(at - from) >= size && memcmp(at - size, KEY, size) == 0)
            return at + 1;
    return NULL;
}

static inline bool is_one_of(char c, const char *characters)
{
    return c && strchr(characters, c);
}

/* Whether JSON leaves this character as it is. */
static inline bool is_literal(uint32_t c) { return c - ' ' <= '~' - ' ' && c != '"' && c != '\\'; }

/* Returns the end of the JSON string at `at`, or NULL. The header ends in a 0, which is in none. */
static inline const char *skip_string(const char *at)
{
    if (*at++ != '"')
        return NULL;
    for (;;) {
        while (is_literal((unsigned char)*at))
            at++;
        if (*at != '\\')
            return *at == '"' ? at + 1 : NULL;
        if (at[1] != 'u' && !is_one_of(at[1], "\"\\bfnrt"))
            return NULL;
        const char *stop = at + (at[1] == 'u' ? 6 : 2);
        for (at += 2; at < stop; at++)
            if (!is_one_of(*at, "0123456789abcdef"))
                return NULL;
    }
}

/* Counts the lists, labels and bytes. If `rest` is given, also fills in the table's arrays, and
 * copies there the header with its lists emptied. Returns false for a list that the writer would
 * not have written. */
static inline bool scan_header(const char *header, size_t size, LabelTable *table, char *rest)
{
    const char *at = header, *end = header + size, *list;
    uint32_t lists = 0, labels = 0, bytes = 0, lifted = 0;
    for (; (list = next_list(at, end)); lists++) {
        if (rest) {
            rest = (char *)memcpy(rest, at, (size_t)(list - at)) + (list - at);
            table->firsts[lists] = labels;
        }
        at = list;
        if (*at == ']')
            continue;
        do {
            if (rest)
                table->starts[labels] = bytes + (uint32_t)(at - list);
            labels++;
            if ((at = skip_string(at)) == NULL)
                return false;
        } while (*at++ == ',');
        if (*--at != ']')
            return false;
        if (rest)
            memcpy(table->text + bytes, list, (size_t)(at + 1 - list));
        bytes += (uint32_t)(at + 1 - list);
        lifted += (uint32_t)(at - list);
    }
    if (rest) {
        memcpy(rest, at, (size_t)(end - at));
        table->firsts[lists] = labels;
        table->starts[labels] = bytes;
    }
    table->lists = lists;
    table->labels = labels;
    table->bytes = bytes;
    table->lifted = lifted;
    return true;
}

static inline uint32_t bucket_of(const LabelTable *table, uint32_t list, const char *label,
                                 size_t size)
{
    const uint64_t GOLDEN = 0x9e3779b97f4a7c15u;
    uint64_t hash = list + (size << 16), word = 0;
    if (size < sizeof word)
        for (size_t at = 0; at < size; at++)
            word = word << 8 | (unsigned char)label[at];
    else
        memcpy(&word, label + size - sizeof word, sizeof word);
    for (size_t at = 0;; at += sizeof word) {
        hash = (hash ^ word) * GOLDEN;
        hash ^= hash >> 29;
        if (at + sizeof word >= size)
            return (uint32_t)((hash * GOLDEN >> 32) * table->buckets >> 32);
        memcpy(&word, label + at, sizeof word);
    }
}

/* The bucket that holds this label of this list, or else the empty one where it would go. */
static inline uint32_t *probe(const LabelTable *table, uint32_t list, const char *label,
                              size_t size)
{
    uint32_t *bucket = table->index + bucket_of(table, list, label, size);
    for (; *bucket; bucket = bucket > table->index ? bucket - 1 : bucket + table->buckets - 1) {
        uint32_t number = *bucket - 1, start = table->starts[number];
        if (table->starts[number + 1] - start - 1 == size && number >= table->firsts[list]
            && number < table->firsts[list + 1] && memcmp(table->text + start, label, size) == 0)
            break;
    }
    return bucket;
}

/* `index` must be all zeros, and have more buckets than there are labels. */
static inline void index_labels(LabelTable *table)
{
    for (uint32_t list = 0; list < table->lists; list++)
        for (uint32_t number = table->firsts[list]; number < table->firsts[list + 1]; number++) {
            uint32_t start = table->starts[number], size = table->starts[number + 1] - start - 1;
            *probe(table, list, table->text + start, size) = number + 1;
        }
}

/* The label's code, or 0 if the list lacks it. */
static inline uint32_t find_label(const LabelTable *table, uint32_t list, const char *label,
                                  size_t size)
{
    uint32_t found = *probe(table, list, label, size);
    return found ? found - 1 - table->firsts[list] + FIRST_LABEL : 0;
}

#endif
