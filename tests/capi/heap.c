// A heap and a pinned region, from C99.

#include "expect.h"

#define KIB ((size_t)1024)

static rh_heap *heap_of(rh_config config) {
    rh_heap *heap;
    OK(rh_heap_new(&config, &heap));
    return heap;
}

static rh_config fixed(size_t capacity) {
    rh_config config = rh_config_default();
    config.capacity = capacity;
    return config;
}

static rh_handle filled(rh_heap *heap, size_t size, int byte) {
    rh_handle block;
    OK(rh_alloc(heap, size, 16, &block));
    memset(rh_ptr(heap, block), byte, size);
    return block;
}

static bool holds(const void *start, size_t size, int byte) {
    const unsigned char *bytes = start;
    return bytes[0] == byte && memcmp(bytes, bytes + 1, size - 1) == 0;
}

static rh_stats stats_of(const rh_heap *heap) {
    rh_stats stats;
    OK(rh_get_stats(heap, &stats));
    return stats;
}

static void every_kind_of_budget_packs_the_heap(void) {
    const rh_budget budgets[] = {rh_budget_bytes(2 * KIB), rh_budget_blocks(2), rh_budget_nanoseconds(20000)};
    for (int kind = 0; kind < 3; kind++) {
        rh_heap *heap = heap_of(fixed(256 * KIB));
        rh_handle blocks[100];
        rh_report report;
        for (int i = 0; i < 100; i++) blocks[i] = filled(heap, KIB, i);
        for (int i = 0; i < 100; i += 2) OK(rh_free(heap, blocks[i]));
        OK(rh_defrag(heap, rh_budget_bytes(0), &report));
        EXPECT(report.status == RH_BLOCKED && report.obstacle == RH_OBSTACLE_BUDGET && report.least_bytes > 0);
        do {
            OK(rh_defrag(heap, budgets[kind], &report));
            EXPECT(report.bytes_moved <= budgets[kind].bytes && report.blocks_moved <= budgets[kind].blocks);
        } while (report.status == RH_IN_PROGRESS);
        EXPECT(report.status == RH_DONE && stats_of(heap).holes == 0);
        for (int i = 1; i < 100; i += 2) EXPECT(holds(rh_ptr(heap, blocks[i]), KIB, i));

        size_t given_back, count = 0;
        OK(rh_trim(heap, &given_back));
        EXPECT(given_back > 0);
        for (rh_handle block = 0; (block = rh_next(heap, block)) != 0; count++) OK(rh_free(heap, block));
        EXPECT(count == 50);
        OK(rh_check(heap));
        OK(rh_heap_destroy(heap));
    }
}

static void resize_keeps_bytes_and_alignment(void) {
    rh_heap *heap = heap_of(rh_config_default());
    rh_handle block;
    size_t size;
    OK(rh_alloc(heap, 100, 4096, &block));
    memset(rh_ptr(heap, block), 7, 100);
    filled(heap, 8 * KIB, 1);
    OK(rh_resize(heap, block, 4096 * KIB));
    OK(rh_size(heap, block, &size));
    EXPECT(size == 4096 * KIB && holds(rh_ptr(heap, block), 100, 7) && (uintptr_t)rh_ptr(heap, block) % 4096 == 0);
    OK(rh_resize(heap, block, 0));
    EXPECT(rh_ptr(heap, block) != NULL);
    OK(rh_heap_destroy(heap));
}

static void only_a_short_pin_cuts_the_heap(void) {
    static unsigned char buffer[16 * KIB + 15];
    rh_config config = fixed(sizeof buffer);
    config.buffer = buffer;
    rh_heap *heap = heap_of(config);
    rh_handle below = filled(heap, 6 * KIB, 1), held = filled(heap, 2 * KIB, 2), never_moves, large;
    rh_report report;
    void *start;
    OK(rh_alloc_pinned(heap, 2 * KIB, 16, &never_moves));
    FAILS(rh_resize(heap, never_moves, 1), RH_ERROR_PINNED, "pinned region");
    OK(rh_free(heap, below));

    OK(rh_pin(heap, held, NULL));
    FAILS(rh_alloc(heap, 12 * KIB, 16, &large), RH_ERROR_FRAGMENTED, "pins split it");
    FAILS(rh_free(heap, held), RH_ERROR_PINNED, "unpin");
    OK(rh_compact(heap, &report));
    EXPECT(report.obstacle == RH_OBSTACLE_PIN && report.pinned_block == held);
    OK(rh_unpin(heap, held));

    OK(rh_pin_long(heap, held, &start));
    OK(rh_alloc(heap, 12 * KIB, 16, &large));
    EXPECT(start == rh_ptr(heap, held) && holds(start, 2 * KIB, 2));
    EXPECT((uintptr_t)start - (uintptr_t)buffer < sizeof buffer && stats_of(heap).pinned_region.used_bytes == 4 * KIB);
    OK(rh_unpin(heap, held));
    FAILS(rh_unpin(heap, held), RH_ERROR_NOT_PINNED, "not pinned");
    OK(rh_heap_destroy(heap));
}

static void write_during_a_copy_in_pieces_is_kept(void) {
    rh_heap *heap = heap_of(fixed(512 * KIB));
    rh_handle below = filled(heap, 128 * KIB, 1), large = filled(heap, 100 * KIB, 0);
    rh_report report;
    OK(rh_free(heap, below));
    for (int tick = 0; tick < 2000; tick++) {
        OK(rh_defrag(heap, rh_budget_bytes(8 * KIB), &report));
        if (tick == 3) {
            EXPECT(stats_of(heap).bytes_moved > 0 && stats_of(heap).blocks_moved == 0);
            memset(rh_ptr(heap, large), 9, 100 * KIB);
        }
    }
    EXPECT(stats_of(heap).blocks_moved == 1 && holds(rh_ptr(heap, large), 100 * KIB, 9));
    OK(rh_heap_destroy(heap));
}

struct owner {
    rh_heap *heap;
    rh_handle block;
    void *start;
};

static void follow(void *context, const rh_moved *moved) {
    struct owner *owner = context;
    EXPECT(moved->block == owner->block && moved->from == owner->start && moved->size == 100 * KIB);
    owner->start = moved->to;
    FAILS(rh_free(owner->heap, moved->block), RH_ERROR_REENTERED, "callback");
    FAILS(rh_heap_destroy(owner->heap), RH_ERROR_REENTERED, "callback");
    EXPECT(rh_ptr(owner->heap, moved->block) == NULL);
}

static void write_through_the_listeners_pointer_is_kept(void) {
    struct owner owner;
    rh_config config = fixed(512 * KIB);
    config.on_move = follow;
    config.on_move_context = &owner;
    rh_heap *heap = owner.heap = heap_of(config);
    rh_handle below = filled(heap, 128 * KIB, 1);
    owner.block = filled(heap, 100 * KIB, 0);
    owner.start = rh_ptr(heap, owner.block);
    OK(rh_free(heap, below));
    for (int tick = 1; tick < 40; tick++) {
        memset(owner.start, tick, 100 * KIB);
        OK(rh_defrag(heap, rh_budget_bytes(tick < 30 ? 8 * KIB : 100 * KIB), NULL));
        EXPECT(holds(owner.start, 100 * KIB, tick));
    }
    EXPECT(stats_of(heap).blocks_moved == 1 && owner.start == rh_ptr(heap, owner.block));
    OK(rh_heap_destroy(heap));
}

static void each_failure_names_its_cause(void) {
    rh_config config = fixed(4 * KIB);
    rh_heap *heap, *other = heap_of(config);
    config.goal = 9;
    FAILS(rh_heap_new(&config, &heap), RH_ERROR_ARGUMENT, "goal");
    EXPECT(heap == NULL);
    FAILS(rh_heap_new(NULL, &heap), RH_ERROR_NULL, "`config`");
    FAILS(rh_heap_new(&config, NULL), RH_ERROR_NULL, "`heap`");
    config = fixed(SIZE_MAX);
    FAILS(rh_heap_new(&config, &heap), RH_ERROR_ARGUMENT, "capacity");
    config = fixed(4 * KIB);
    config.max_blocks = 2;
    heap = heap_of(config);

    rh_handle live = filled(heap, 16, 1), stale = filled(heap, 16, 1), block;
    size_t size;
    OK(rh_free(heap, stale));
    const rh_handle invalid[] = {0, stale, UINT64_MAX, live ^ (uint64_t)1 << 32, filled(other, 16, 1)};
    for (int i = 0; i < 5; i++) {
        FAILS(rh_free(heap, invalid[i]), RH_ERROR_INVALID_HANDLE, "invalid handle");
        FAILS(rh_resize(heap, invalid[i], 1), RH_ERROR_INVALID_HANDLE, "invalid handle");
        FAILS(rh_size(heap, invalid[i], &size), RH_ERROR_INVALID_HANDLE, "invalid handle");
        FAILS(rh_pin(heap, invalid[i], NULL), RH_ERROR_INVALID_HANDLE, "invalid handle");
        FAILS(rh_pin_long(heap, invalid[i], NULL), RH_ERROR_INVALID_HANDLE, "invalid handle");
        EXPECT(rh_ptr(heap, invalid[i]) == NULL);
    }
    FAILS(rh_alloc(heap, 16, 0, &block), RH_ERROR_ARGUMENT, "alignment of 0");
    FAILS(rh_alloc(heap, 16, 12, &block), RH_ERROR_ARGUMENT, "alignment of 12");
    FAILS(rh_alloc(heap, 16, 4096 * KIB, &block), RH_ERROR_ARGUMENT, "past the limit");
    FAILS(rh_alloc(heap, SIZE_MAX, 16, &block), RH_ERROR_ARGUMENT, "size");
    FAILS(rh_alloc(heap, 4 * KIB, 16, &block), RH_ERROR_OUT_OF_MEMORY, "only 4080 B is free");
    FAILS(rh_resize(heap, live, SIZE_MAX), RH_ERROR_OUT_OF_MEMORY, "cannot fit");
    FAILS(rh_alloc(heap, 16, 16, NULL), RH_ERROR_NULL, "`block`");
    FAILS(rh_get_stats(heap, NULL), RH_ERROR_NULL, "`stats`");
    filled(heap, 16, 1);
    FAILS(rh_alloc(heap, 16, 16, &block), RH_ERROR_TOO_MANY_BLOCKS, "max_blocks");
    EXPECT(block == 0);

    FAILS(rh_alloc(NULL, 16, 16, &block), RH_ERROR_NULL, "`heap`");
    FAILS(rh_free(NULL, live), RH_ERROR_NULL, "`heap`");
    FAILS(rh_defrag(NULL, rh_budget_unlimited(), NULL), RH_ERROR_NULL, "`heap`");
    FAILS(rh_check(NULL), RH_ERROR_NULL, "`heap`");
    EXPECT(rh_ptr(NULL, live) == NULL && rh_next(NULL, 0) == 0 && holds(rh_ptr(heap, live), 16, 1));
    OK(rh_heap_destroy(NULL));
    OK(rh_heap_destroy(other));
    OK(rh_heap_destroy(heap));
}

static void panic_of_a_debug_check_becomes_a_code(void) {
    rh_config config = fixed(4 * KIB);
    config.debug = RH_DEBUG_GUARDS;
    rh_heap *heap = heap_of(config);
    rh_handle block = filled(heap, 10, 1);
    memset(rh_ptr(heap, block), 1, 11);
    FAILS(rh_check(heap), RH_ERROR_DAMAGED, "past the end");
    FAILS(rh_free(heap, block), RH_ERROR_PANIC, "past the end");
    OK(rh_check(heap));
    OK(rh_heap_destroy(heap));
}

static void trace_has_the_calls(void) {
    rh_heap *heap = heap_of(rh_config_default());
    char text[100] = "";
    FAILS(rh_trace_start(heap, "no such folder/heap.trace"), RH_ERROR_IO, "no such folder");
    FAILS(rh_trace_start(heap, NULL), RH_ERROR_NULL, "`path`");
    FAILS(rh_trace_finish(heap), RH_ERROR_ARGUMENT, "no trace");
    OK(rh_free(heap, filled(heap, 6, 1)));
    OK(rh_trace_start(heap, "heap.trace"));
    OK(rh_free(heap, filled(heap, 6, 1)));
    OK(rh_defrag(heap, rh_budget_bytes(0), NULL));
    OK(rh_trace_finish(heap));
    FILE *file = fopen("heap.trace", "r");
    EXPECT(file != NULL && fread(text, 1, sizeof text - 1, file) > 0 && fclose(file) == 0);
    EXPECT(strcmp(text, "# reloc-heap trace version 1\na 1 6\nf 1\nt\n") == 0);
    OK(rh_heap_destroy(heap));
}

static void region_serves_callbacks(void) {
    void *(*allocate)(void *, size_t) = rh_region_malloc;
    void (*release)(void *, void *) = rh_region_free;
    rh_region *region;
    rh_region_stats stats;
    OK(rh_region_new(64 * KIB, &region));
    void *first = allocate(region, 100), *zeroes = rh_region_calloc(region, 50, 8);
    memset(first, 3, 100);
    first = rh_region_realloc(region, first, 8 * KIB);
    EXPECT(holds(first, 100, 3) && holds(zeroes, 400, 0));
    EXPECT(allocate(region, 64 * KIB) == NULL && SAYS("cannot fit 64.0 KiB"));
    EXPECT(rh_region_calloc(region, SIZE_MAX, 2) == NULL && SAYS("size"));
    EXPECT(allocate(NULL, 1) == NULL && SAYS("`region`"));
    release(region, first);
    release(region, zeroes);
    release(region, NULL);
    OK(rh_region_get_stats(region, &stats));
    EXPECT(stats.used_bytes == 0 && stats.refusals == 2);
    rh_region_destroy(region);
}

int main(void) {
    every_kind_of_budget_packs_the_heap();
    resize_keeps_bytes_and_alignment();
    only_a_short_pin_cuts_the_heap();
    write_during_a_copy_in_pieces_is_kept();
    write_through_the_listeners_pointer_is_kept();
    each_failure_names_its_cause();
    panic_of_a_debug_check_becomes_a_code();
    trace_has_the_calls();
    region_serves_callbacks();
    return 0;
}
