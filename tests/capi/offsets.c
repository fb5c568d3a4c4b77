// An offset heap over an array that stands in for a GPU buffer, from C99.

#include "expect.h"

enum { BLOCKS = 40, SIZE = 100 };

static unsigned char buffer[BLOCKS * SIZE], smaller[BLOCKS * SIZE / 2];

static rh_range range_of(const rh_offset_heap *heap, rh_handle block) {
    rh_range range;
    OK(rh_offset_range(heap, block, &range));
    return range;
}

// One at a time, so that the rest have to stay for the next call.
static void carry_out_copies(rh_offset_heap *heap) {
    rh_copy copy;
    for (size_t count = 1; count > 0;) {
        OK(rh_offset_take_copies(heap, &copy, 1, &count));
        if (count > 0) memmove(buffer + copy.to, buffer + copy.from, copy.size);
    }
}

static void copy_over(void *target, const rh_copy *copy) {
    memcpy((unsigned char *)target + copy->to, buffer + copy->from, copy->size);
}

static void copies_keep_the_contents(void) {
    rh_offset_config config = rh_offset_config_default(sizeof buffer);
    rh_offset_heap *heap;
    rh_handle blocks[BLOCKS];
    rh_offset_moved moved[BLOCKS];
    rh_offset_stats stats;
    rh_report report;
    size_t count;
    OK(rh_offset_heap_new(&config, &heap));
    OK(rh_offset_trace_start(heap, "offsets.trace"));
    for (int i = 0; i < BLOCKS; i++) {
        OK(rh_offset_alloc(heap, SIZE, 4, &blocks[i]));
        memset(buffer + range_of(heap, blocks[i]).offset, i, SIZE);
        OK(rh_offset_mark_written(heap, blocks[i]));
    }
    for (int i = 0; i < BLOCKS; i += 2) OK(rh_offset_free(heap, blocks[i]));
    OK(rh_offset_resize(heap, blocks[1], SIZE / 5));
    OK(rh_offset_defrag(heap, rh_budget_bytes(3 * SIZE), &report));
    EXPECT(report.status == RH_IN_PROGRESS);
    FAILS(rh_offset_set_capacity(heap, sizeof smaller, copy_over, smaller), RH_ERROR_UNTAKEN_COPIES, "waiting");
    OK(rh_offset_compact(heap, &report));
    carry_out_copies(heap);
    OK(rh_offset_take_moved(heap, moved, BLOCKS, &count));
    EXPECT(count >= BLOCKS / 4 && moved[0].range.offset == range_of(heap, moved[0].block).offset);

    OK(rh_offset_set_capacity(heap, sizeof smaller, copy_over, smaller));
    for (int i = 1; i < BLOCKS; i += 2) {
        const rh_range range = range_of(heap, blocks[i]);
        EXPECT(smaller[range.offset] == i && smaller[range.offset + range.size - 1] == i);
    }
    OK(rh_offset_get_stats(heap, &stats));
    EXPECT(stats.capacity == sizeof smaller && stats.blocks == BLOCKS / 2 && stats.holes == 0);
    OK(rh_offset_check(heap));
    OK(rh_offset_trace_finish(heap));
    OK(rh_offset_heap_destroy(heap));
}

static void each_failure_names_its_cause(void) {
    rh_offset_config config = rh_offset_config_default(SIZE);
    rh_offset_heap *heap;
    rh_handle block;
    rh_range range;
    size_t count;
    config.granule = 3;
    FAILS(rh_offset_heap_new(&config, &heap), RH_ERROR_ARGUMENT, "granule");
    config.granule = 1;
    config.frames_in_flight = 2;
    OK(rh_offset_heap_new(&config, &heap));
    OK(rh_offset_alloc(heap, SIZE, 1, &block));
    OK(rh_offset_pin(heap, block));
    FAILS(rh_offset_free(heap, block), RH_ERROR_PINNED, "unpin");
    OK(rh_offset_unpin(heap, block));
    OK(rh_offset_free(heap, block));
    FAILS(rh_offset_range(heap, block, &range), RH_ERROR_INVALID_HANDLE, "invalid handle");
    FAILS(rh_offset_alloc(heap, SIZE, 1, &block), RH_ERROR_IN_FLIGHT, "2 frames in flight");
    FAILS(rh_offset_take_copies(heap, NULL, 1, &count), RH_ERROR_NULL, "`copies`");
    FAILS(rh_offset_set_capacity(heap, SIZE, NULL, NULL), RH_ERROR_NULL, "`on_copy`");
    FAILS(rh_offset_free(NULL, block), RH_ERROR_NULL, "`heap`");
    OK(rh_offset_heap_destroy(heap));
}

int main(void) {
    copies_keep_the_contents();
    each_failure_names_its_cause();
    return 0;
}
