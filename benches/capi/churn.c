// The loop of churn.rs, through the C interface.

#include <stdlib.h>

#include <reloc_heap.h>

typedef struct {
    uint32_t index, size;
} draw;

rh_heap *heap_in_c(size_t capacity, size_t max_blocks) {
    rh_config config = rh_config_default();
    rh_heap *heap;
    config.capacity = capacity;
    config.max_blocks = max_blocks;
    if (rh_heap_new(&config, &heap) != RH_OK) abort();
    return heap;
}

void fill_in_c(rh_heap *heap, rh_handle *blocks, const draw *draws, size_t count) {
    for (size_t i = 0; i < count; i++) {
        if (rh_alloc(heap, draws[i].size, 16, &blocks[i]) != RH_OK) abort();
    }
}

void churn_in_c(rh_heap *heap, rh_handle *blocks, const draw *draws, size_t count) {
    for (const draw *next = draws; next < draws + count; next++) {
        rh_handle *block = &blocks[next->index];
        if (rh_free(heap, *block) != RH_OK || rh_alloc(heap, next->size, 16, block) != RH_OK) abort();
    }
}
