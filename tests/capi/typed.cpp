// The owning heap and the typed handles, from C++17.

#include <reloc_heap.hpp>
#include <utility>

#include "expect.h"

struct alignas(64) Ship {
    int hull;
    rh::handle<Ship> target;
};

static_assert(!std::is_copy_constructible_v<rh::heap> && std::is_nothrow_move_constructible_v<rh::heap>);

template <class Call>
static bool throws(rh_error code, const char *words, Call call) {
    try {
        call();
    } catch (const rh::error &error) {
        return error.code() == code && strstr(error.what(), words) != nullptr;
    }
    return false;
}

int main() {
    rh::heap first;
    const auto wreck = first.insert(Ship{0, {}}), prey = first.insert(Ship{50, {}});
    const auto hunter = first.insert(Ship{100, prey});
    const auto score = first.insert_pinned(0);
    rh::heap heap = std::move(first);

    heap.free(wreck);
    EXPECT(heap.compact().blocks_moved > 0);
    hunter->target->hull -= 20;
    *score += 1;
    EXPECT(prey->hull == 30 && *score == 1 && hunter->target == prey && hunter != prey);

    Ship *held = heap.pin_long(prey);
    EXPECT(heap.pin(prey) == held && reinterpret_cast<uintptr_t>(held) % alignof(Ship) == 0);
    heap.unpin(prey);
    heap.defrag(rh_budget_unlimited());
    EXPECT(held == prey.get() && heap.stats().pinned_blocks == 1);

    EXPECT(!wreck && !prey->target && wreck.get() == nullptr);
    EXPECT(throws(RH_ERROR_INVALID_HANDLE, "freed", [&] { wreck->hull = 1; }));
    EXPECT(throws(RH_ERROR_PINNED, "unpin", [&] { heap.free(prey); }));
    EXPECT(throws(RH_ERROR_NULL, "heap", [&] { first.insert(1); }));
}
