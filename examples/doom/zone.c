// Doom's zone interface, on reloc-heap. The heap knows nothing of tags or purging, which are all here.
//
// | a block that has                 | is                                            |
// |----------------------------------|-----------------------------------------------|
// | no owner                         | in the pinned region                          |
// | an owner, and is in use          | pinned for long                               |
// | an owner, and may be purged      | movable; the owner's pointer follows it       |
//
// The game expects any allocation to purge, so it already keeps no other pointer to the last kind.

#include <malloc.h>
#include <stdlib.h>

#include <reloc_heap.h>

#include "i_system.h"
#include "m_argv.h"
#include "w_wad.h"
#include "z_zone.h"

#define TICK_BYTES (64 << 10)

// It comes before the bytes that the game sees. No address has more than 56 bits.
typedef struct {
    rh_handle handle;
    uint64_t tag : 8, owner : 56;
} header;

static rh_heap *heap;
static int capacity;
// The block that was purged last. Purging goes round the blocks like the hand of a clock.
static rh_handle hand;

static void must(rh_error error) {
    if (error != RH_OK) I_Error("reloc-heap: %s", rh_error_message());
}

static header *header_of(void *bytes) { return (header *)bytes - 1; }
static void **owner_of(const header *block) { return (void **)(uintptr_t)block->owner; }
static bool is_purgeable(int tag) { return tag >= PU_PURGELEVEL; }

static rh_stats stats(void) {
    rh_stats figures;
    must(rh_get_stats(heap, &figures));
    return figures;
}

static void follow(void *context, const rh_moved *moved) {
    header *block = moved->to;
    *owner_of(block) = block + 1;
}

// Returns whether a call that was refused is worth another try, because a block has been purged for it.
static bool purge_for(rh_error error) {
    if (error == RH_ERROR_OUT_OF_MEMORY || error == RH_ERROR_FRAGMENTED) {
        for (int ends = 0; ends < 2; ends += hand == 0) {
            hand = rh_next(heap, hand);
            header *block = hand == 0 ? NULL : rh_ptr(heap, hand);
            if (block != NULL && is_purgeable(block->tag)) {
                Z_Free(block + 1);
                return true;
            }
        }
    }
    must(error);
    return false;
}

// Takes a movable block into use. It moves, and its owner's pointer with it.
static void hold(header *block, int tag) {
    const rh_handle handle = block->handle;
    block->tag = tag;
    while (purge_for(rh_pin_long(heap, handle, NULL))) {}
}

static void report(void) {
    const rh_stats figures = stats();
    const size_t records = figures.footprint_bytes - capacity + malloc_usable_size(heap);
    printf("heap: records %zu moves %llu\n", records, (unsigned long long)figures.blocks_moved);
}

void Z_Init(void) {
    rh_config config = rh_config_default();
    config.buffer = I_ZoneBase(&capacity);
    config.capacity = capacity;
    config.on_move = follow;
    config.debug = M_ParmExists("-scramble") ? RH_DEBUG_SCRAMBLE : 0;
    must(rh_heap_new(&config, &heap));
    I_AtExit(report, true);
}

void *Z_Malloc(int size, int tag, void *owner) {
    rh_handle handle;
    if (owner == NULL && is_purgeable(tag)) I_Error("Z_Malloc: a block with no owner cannot be purged");
    while (purge_for((owner == NULL ? rh_alloc_pinned : rh_alloc)(heap, sizeof(header) + size, 16, &handle))) {}
    header *block = rh_ptr(heap, handle);
    *block = (header){handle, tag, (uintptr_t)owner};
    if (owner == NULL) return block + 1;
    *owner_of(block) = block + 1;
    if (!is_purgeable(tag)) hold(block, tag);
    return *(void **)owner;
}

void Z_Free(void *bytes) {
    const header *block = header_of(bytes);
    if (owner_of(block) != NULL) {
        *owner_of(block) = NULL;
        if (!is_purgeable(block->tag)) must(rh_unpin(heap, block->handle));
    }
    must(rh_free(heap, block->handle));
}

void Z_FreeTags(int lowest, int highest) {
    for (rh_handle handle = 0; (handle = rh_next(heap, handle)) != 0;) {
        header *block = rh_ptr(heap, handle);
        if (block->tag >= lowest && block->tag <= highest) Z_Free(block + 1);
    }
}

// Its caller goes on with the pointer that it has, so nothing may move here.
void Z_ChangeTag2(void *bytes, int tag, const char *file, int line) {
    header *block = header_of(bytes);
    if (is_purgeable(tag) != is_purgeable(block->tag)) {
        if (owner_of(block) == NULL) I_Error("%s:%d: a block with no owner cannot be purged", file, line);
        must(is_purgeable(tag) ? rh_unpin(heap, block->handle) : rh_pin(heap, block->handle, NULL));
    }
    block->tag = tag;
}

void Z_CheckHeap(void) { must(rh_check(heap)); }

// The linker sends the game's calls to the functions below.

void *__real_W_CacheLumpNum(lumpindex_t lump, int tag);
void __real_I_StartFrame(void);

// A cached lump can still move out of the way here, before the game has read its address.
void *__wrap_W_CacheLumpNum(lumpindex_t lump, int tag) {
    void *cached = (unsigned)lump < numlumps ? lumpinfo[lump]->cache : NULL;
    if (cached != NULL && !is_purgeable(tag) && is_purgeable(header_of(cached)->tag)) hold(header_of(cached), tag);
    return __real_W_CacheLumpNum(lump, tag);
}

void *__wrap_W_CacheLumpName(const char *name, int tag) { return __wrap_W_CacheLumpNum(W_GetNumForName(name), tag); }

void __wrap_I_StartFrame(void) {
    must(rh_defrag(heap, rh_budget_bytes(TICK_BYTES), NULL));
    __real_I_StartFrame();
}
