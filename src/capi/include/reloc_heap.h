// reloc-heap: a compacting heap for game engines. cbindgen wrote this file; do not edit it.
//
// - A call that fails loses nothing, and `rh_error_message` then says why.
// - Blocks move only in the calls that say so. No result may be written into a block that can move then.
// - Threads may share a heap for the calls that take it as `const`. Any other call needs it alone.

#ifndef RELOC_HEAP_H
#define RELOC_HEAP_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// Guard bytes around each block, which are checked when it moves or is freed.
#define RH_DEBUG_GUARDS 1

// New and freed memory is filled, and a write after a free is caught.
#define RH_DEBUG_FILL 2

// Every tick moves every block that can move, so that a stale pointer shows at once.
#define RH_DEBUG_SCRAMBLE 4

// Why a call failed. `rh_error_message` says what was asked, what was there and what to change.
typedef enum rh_error {
    RH_OK = 0,
    // A pointer that the call needs is null.
    RH_ERROR_NULL = 1,
    // An argument or a setting is not allowed, or is past a limit.
    RH_ERROR_ARGUMENT = 2,
    // The handle is 0, stale or of another heap.
    RH_ERROR_INVALID_HANDLE = 3,
    // The bytes are not free.
    RH_ERROR_OUT_OF_MEMORY = 4,
    // The bytes are free, but the budget, pins or alignment keep them apart.
    RH_ERROR_FRAGMENTED = 5,
    // `max_blocks` blocks are live.
    RH_ERROR_TOO_MANY_BLOCKS = 6,
    // The block holds a pin, or is to be resized in the pinned region.
    RH_ERROR_PINNED = 7,
    RH_ERROR_NOT_PINNED = 8,
    // The system refused memory or addresses.
    RH_ERROR_SYSTEM_MEMORY = 9,
    // An offset heap needs a range that a frame in flight may still read.
    RH_ERROR_IN_FLIGHT = 10,
    // An offset heap cannot do this until its copies have been taken.
    RH_ERROR_UNTAKEN_COPIES = 11,
    // A check found damage.
    RH_ERROR_DAMAGED = 12,
    // A trace could not be written.
    RH_ERROR_IO = 13,
    // The call came from one of the heap's own callbacks.
    RH_ERROR_REENTERED = 14,
    // A debug check found a stray write, or the library has a fault. The call may have been carried out.
    RH_ERROR_PANIC = 15,
} rh_error;

typedef enum rh_obstacle {
    RH_OBSTACLE_NONE = 0,
    // A block has to move within one call, and the budget is too small for that.
    RH_OBSTACLE_BUDGET = 1,
    RH_OBSTACLE_PIN = 2,
    RH_OBSTACLE_ALIGNMENT = 3,
    RH_OBSTACLE_CAPACITY = 4,
    RH_OBSTACLE_UNTAKEN_COPIES = 5,
    RH_OBSTACLE_SYSTEM_MEMORY = 6,
} rh_obstacle;

typedef enum rh_status {
    // The goal is reached.
    RH_DONE = 0,
    RH_IN_PROGRESS = 1,
    // More calls with this budget cannot help.
    RH_BLOCKED = 2,
} rh_status;

// A compacting heap, whose blocks are named by handles.
typedef struct rh_heap rh_heap;

// A compacting heap of offsets, for memory that is not the library's to touch, such as a GPU buffer. It lists
// the copies that its moves need. Its calls are like those of `rh_heap`.
typedef struct rh_offset_heap rh_offset_heap;

// Memory for a library that takes allocation callbacks. Its blocks have no handles and never move. They are
// aligned to 16. Threads can share it.
typedef struct rh_region rh_region;

// What ticks work towards. 0 is `RH_GOAL_HEADROOM` for an elastic heap, and else `RH_GOAL_PACKED`.
typedef uint32_t rh_goal;

// The most that one call may spend on moving blocks. It stops at the first limit that it meets. To keep to
// several, start from `rh_budget_unlimited()` and set them.
typedef struct rh_budget {
    size_t bytes;
    size_t blocks;
    uint64_t nanoseconds;
} rh_budget;

// Names a block wherever it moves. 0 is never valid, and the handle of a freed block stays stale.
typedef uint64_t rh_handle;

// A block that has a new address.
typedef struct rh_moved {
    rh_handle block;
    // Nothing may be read there any more.
    void *from;
    // It may be read and written until the block next moves or is freed.
    void *to;
    size_t size;
} rh_moved;

// The settings of a heap. Start from `rh_config_default()`.
typedef struct rh_config {
    // The bytes of a fixed heap, or 0 for an elastic one, which grows and shrinks with its blocks.
    size_t capacity;
    // If set, the `capacity` bytes that the blocks lie in. They must outlast the heap.
    void *buffer;
    // The most that an elastic heap may grow to, or 0.
    size_t limit;
    // How many blocks can be live at once, or 0 for a number that suits the capacity.
    size_t max_blocks;
    // Bytes that the pinned region has to itself. With 0 it takes what it needs of the capacity.
    size_t pinned_capacity;
    rh_goal goal;
    // `RH_DEBUG_` flags, for a library that was built with `RELOC_HEAP_DEBUG`.
    uint32_t debug;
    // What one allocation, resize or long pin may spend on moving other blocks. The default is unlimited.
    struct rh_budget alloc_budget;
    // If set, it is called after every move. It must return, and cannot call the heap.
    //
    // So that no write through its pointers is lost, blocks then move only whole. One that is larger than a
    // tick's budget stays where it is, where it would otherwise be copied over several ticks.
    void (*on_move)(void *context, const struct rh_moved *moved);
    void *on_move_context;
} rh_config;

// What one tick or compaction did.
typedef struct rh_report {
    size_t bytes_moved;
    size_t blocks_moved;
    enum rh_status status;
    // Why the status is `RH_BLOCKED`.
    enum rh_obstacle obstacle;
    // For `RH_OBSTACLE_BUDGET`, the budget that gets past it.
    size_t least_bytes;
    // For `RH_OBSTACLE_PIN`, the block.
    rh_handle pinned_block;
} rh_report;

// How full a pinned region is.
typedef struct rh_region_stats {
    size_t capacity;
    size_t used_bytes;
    size_t peak_used_bytes;
    uint64_t refusals;
} rh_region_stats;

// A heap's figures at one moment.
typedef struct rh_stats {
    // What the blocks outside the pinned region can take. It is `used_bytes + free_bytes`.
    size_t capacity;
    // What they take, each rounded up to 16.
    size_t used_bytes;
    size_t free_bytes;
    size_t peak_used_bytes;
    // So many bytes can be allocated with no move.
    size_t largest_free;
    size_t blocks;
    // The blocks that hold a pin.
    size_t pinned_blocks;
    // The free ranges, not counting the one at the top.
    size_t holes;
    // What is reserved for records, outside the capacity.
    size_t metadata_bytes;
    // What the heap holds of the system's memory, with the records and the pinned region.
    size_t footprint_bytes;
    uint64_t bytes_moved;
    uint64_t blocks_moved;
    // The requests that found no room or no handle.
    uint64_t refusals;
    // With the blocks that `rh_pin_long` has moved.
    struct rh_region_stats pinned_region;
} rh_stats;

// The settings of an offset heap. Start from `rh_offset_config_default()`.
typedef struct rh_offset_config {
    // The offsets run from 0 up to this.
    uint64_t capacity;
    // Every offset and every copy is a multiple of this power of two. The default is 1.
    uint64_t granule;
    // How many blocks can be live at once, or 0 for about a million.
    size_t max_blocks;
    rh_goal goal;
    // A range that a block leaves is not used again until so many more ticks have begun.
    uint32_t frames_in_flight;
    struct rh_budget alloc_budget;
    // Whether the two ranges of a copy must not overlap. With frames in flight they never do.
    bool disjoint_copies;
} rh_offset_config;

// Where a block lies.
typedef struct rh_range {
    uint64_t offset;
    uint64_t size;
} rh_range;

// A copy to carry out, as by `memmove`.
typedef struct rh_copy {
    uint64_t from;
    uint64_t to;
    uint64_t size;
} rh_copy;

// A block that has a new offset.
typedef struct rh_offset_moved {
    rh_handle block;
    struct rh_range range;
} rh_offset_moved;

// An offset heap's figures, as in `rh_stats`.
typedef struct rh_offset_stats {
    uint64_t capacity;
    uint64_t used_bytes;
    // What was freed or left, and may still be read by a frame in flight.
    uint64_t in_flight_bytes;
    uint64_t free_bytes;
    uint64_t peak_used_bytes;
    uint64_t largest_free;
    size_t blocks;
    size_t pinned_blocks;
    size_t holes;
    size_t metadata_bytes;
    uint64_t bytes_moved;
    uint64_t blocks_moved;
    uint64_t refusals;
    size_t untaken_copies;
} rh_offset_stats;

// No holes at all.
#define RH_GOAL_PACKED 1

// One free range with room to spare for the largest recent request.
#define RH_GOAL_HEADROOM 2

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// The message of the last call that failed on this thread, or "". The next failure overwrites it.
const char *rh_error_message(void);

// An elastic heap.
struct rh_config rh_config_default(void);

// Makes a heap.
enum rh_error rh_heap_new(const struct rh_config *config, struct rh_heap **heap);

// Frees the heap with all of its blocks, pinned or not. Null does nothing.
enum rh_error rh_heap_destroy(struct rh_heap *heap);

// Moves a few blocks, within the budget. Call this tick once a frame. `report` may be null.
enum rh_error rh_defrag(struct rh_heap *heap, struct rh_budget budget, struct rh_report *report);

// Packs the heap at once, for a loading screen. It moves blocks. `report` may be null.
enum rh_error rh_compact(struct rh_heap *heap, struct rh_report *report);

// Gives the free pages back to the system. `bytes`, which may be null, gets their size.
enum rh_error rh_trim(struct rh_heap *heap, size_t *bytes);

// Allocates uninitialised bytes. They keep their alignment, a power of two, through every move. It is
// never less than 16. The call may move blocks.
enum rh_error rh_alloc(struct rh_heap *heap, size_t size, size_t align, rh_handle *block);

// Allocates uninitialised bytes in the pinned region. They never move, and cannot be resized. The call may
// move other blocks.
enum rh_error rh_alloc_pinned(struct rh_heap *heap, size_t size, size_t align, rh_handle *block);

// Frees a block that holds no pin.
enum rh_error rh_free(struct rh_heap *heap, rh_handle block);

// Gives a block another size. It keeps its handle, its alignment and the bytes that fit, and new bytes are
// uninitialised. The call may move blocks, this one too.
enum rh_error rh_resize(struct rh_heap *heap, rh_handle block, size_t size);

// The block's bytes, to read and write until the next call that may move blocks. Null if the call fails.
void *rh_ptr(const struct rh_heap *heap, rh_handle block);

// The size that the block was allocated with, or last resized to.
enum rh_error rh_size(const struct rh_heap *heap, rh_handle block, size_t *size);

// The live block that comes after `block`, in an order that no move changes. `block` may have been freed.
// The block after 0 is the first. It returns 0 after the last, and if the call fails.
rh_handle rh_next(const struct rh_heap *heap, rh_handle block);

// Holds a block where it is, until as many calls of `rh_unpin`. It cuts the free room in two meanwhile, so
// keep such pins short. `start`, which may be null, gets its address.
enum rh_error rh_pin(struct rh_heap *heap, rh_handle block, void **start);

// The same for a pin that lasts. Unless it holds a pin already, the block first moves beside the pinned
// region, where it is in no other block's way. That needs room for a copy, and may move other blocks.
enum rh_error rh_pin_long(struct rh_heap *heap, rh_handle block, void **start);

// Releases one pin, of either kind. It moves nothing.
enum rh_error rh_unpin(struct rh_heap *heap, rh_handle block);

struct rh_budget rh_budget_unlimited(void);

struct rh_budget rh_budget_bytes(size_t bytes);

struct rh_budget rh_budget_blocks(size_t blocks);

struct rh_budget rh_budget_nanoseconds(uint64_t nanoseconds);

// It is cheap enough for every frame.
enum rh_error rh_get_stats(const struct rh_heap *heap, struct rh_stats *stats);

// Walks every record, and the guards and fill bytes if those are on.
enum rh_error rh_check(const struct rh_heap *heap);

// Records the live blocks, and then every allocation, resize, free and tick, for the `reloc-heap` command.
// The pinned region is left out. The path is in UTF-8.
enum rh_error rh_trace_start(struct rh_heap *heap, const char *path);

// Closes the trace. Destroying the heap does that too, but only this call reports a failed write.
enum rh_error rh_trace_finish(struct rh_heap *heap);

enum rh_error rh_offset_trace_start(struct rh_offset_heap *heap, const char *path);

enum rh_error rh_offset_trace_finish(struct rh_offset_heap *heap);

enum rh_error rh_region_new(size_t capacity, struct rh_region **region);

// Frees the region with all of its blocks. Null does nothing.
void rh_region_destroy(struct rh_region *region);

// `region` is an `rh_region`, as the context of a callback. The result is null if the call fails.
void *rh_region_malloc(void *region, size_t size);

void *rh_region_calloc(void *region, size_t count, size_t size);

// `block` is null, or a live block of the region. A size of 0 frees it, and a failure leaves it as it was.
void *rh_region_realloc(void *region, void *block, size_t size);

// `block` is null, or a live block of the region.
void rh_region_free(void *region, void *block);

enum rh_error rh_region_get_stats(const struct rh_region *region, struct rh_region_stats *stats);

struct rh_offset_config rh_offset_config_default(uint64_t capacity);

enum rh_error rh_offset_heap_new(const struct rh_offset_config *config, struct rh_offset_heap **heap);

enum rh_error rh_offset_heap_destroy(struct rh_offset_heap *heap);

// It may move other blocks, so take the copies before you fill the new one.
enum rh_error rh_offset_alloc(struct rh_offset_heap *heap, uint64_t size, uint64_t align, rh_handle *block);

enum rh_error rh_offset_free(struct rh_offset_heap *heap, rh_handle block);

enum rh_error rh_offset_resize(struct rh_offset_heap *heap, rh_handle block, uint64_t size);

enum rh_error rh_offset_range(const struct rh_offset_heap *heap, rh_handle block, struct rh_range *range);

// Says that a block's contents change. A block that is larger than the budget is copied over several ticks, so
// call this for every write that comes after a move could have begun.
enum rh_error rh_offset_mark_written(struct rh_offset_heap *heap,
                                     rh_handle block);

enum rh_error rh_offset_pin(struct rh_offset_heap *heap, rh_handle block);

enum rh_error rh_offset_unpin(struct rh_offset_heap *heap, rh_handle block);

// Ends a frame, and plans moves. With frames in flight, call it once in every frame.
enum rh_error rh_offset_defrag(struct rh_offset_heap *heap,
                               struct rh_budget budget,
                               struct rh_report *report);

enum rh_error rh_offset_compact(struct rh_offset_heap *heap, struct rh_report *report);

// Takes up to `capacity` of the waiting copies. Carry them all out in order, before the next write to the
// memory and before the next read at a new offset.
enum rh_error rh_offset_take_copies(struct rh_offset_heap *heap,
                                    struct rh_copy *copies,
                                    size_t capacity,
                                    size_t *count);

// Takes up to `capacity` of the live blocks that have new offsets, to patch what holds those. You need never
// call it.
enum rh_error rh_offset_take_moved(struct rh_offset_heap *heap,
                                   struct rh_offset_moved *moved,
                                   size_t capacity,
                                   size_t *count);

// Moves the heap to memory of another capacity. `on_copy` gets each copy from the old memory to the new. It
// must return, and cannot call the heap.
enum rh_error rh_offset_set_capacity(struct rh_offset_heap *heap,
                                     uint64_t capacity,
                                     void (*on_copy)(void *context, const struct rh_copy *copy),
                                     void *context);

enum rh_error rh_offset_get_stats(const struct rh_offset_heap *heap, struct rh_offset_stats *stats);

enum rh_error rh_offset_check(const struct rh_offset_heap *heap);

#ifdef __cplusplus
} // extern "C"
#endif // __cplusplus

#endif /* RELOC_HEAP_H */
