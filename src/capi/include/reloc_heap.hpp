// reloc-heap for C++17: a heap that owns itself, and typed handles. `heap::get()` serves the other C calls.
//
// A failure throws `rh::error`. Without exceptions it prints the message and aborts.

#ifndef RELOC_HEAP_HPP
#define RELOC_HEAP_HPP

#include <cstdio>
#include <cstdlib>
#include <memory>
#include <new>
#include <stdexcept>
#include <type_traits>

#include "reloc_heap.h"

namespace rh {

class error : public std::runtime_error {
public:
    explicit error(rh_error code) : std::runtime_error(rh_error_message()), code_(code) {}
    rh_error code() const noexcept { return code_; }

private:
    rh_error code_;
};

// Raises the failure of a C call, if it is one.
inline void check(rh_error code) {
    if (code != RH_OK) {
#if defined(__cpp_exceptions) || defined(_CPPUNWIND)
        throw error(code);
#else
        std::fprintf(stderr, "reloc-heap: %s\n", rh_error_message());
        std::abort();
#endif
    }
}

// Names a `T` wherever it moves. It owns nothing, and must not be used once its heap is gone.
//
// Each `->` looks the block up. A pointer or a reference is good until the next call that may move blocks.
template <class T>
class handle {
public:
    handle() noexcept = default;
    handle(rh_heap *owner, rh_handle bits) noexcept : owner_(owner), bits_(bits) {}

    // Null if the block was freed.
    T *get() const noexcept {
        static_assert(std::is_trivially_copyable_v<T>, "the heap moves a block by copying its bytes");
        return static_cast<T *>(rh_ptr(owner_, bits_));
    }

    T *operator->() const {
        T *value = get();
        if (value == nullptr) {
            size_t size;
            check(rh_size(owner_, bits_, &size));
        }
        return value;
    }

    T &operator*() const { return *operator->(); }
    explicit operator bool() const noexcept { return get() != nullptr; }
    rh_handle bits() const noexcept { return bits_; }

    friend bool operator==(handle a, handle b) noexcept { return a.owner_ == b.owner_ && a.bits_ == b.bits_; }
    friend bool operator!=(handle a, handle b) noexcept { return !(a == b); }

private:
    rh_heap *owner_ = nullptr;
    rh_handle bits_ = 0;
};

// Moving it leaves its handles good.
class heap {
public:
    explicit heap(const rh_config &config = rh_config_default()) {
        rh_heap *made = nullptr;
        check(rh_heap_new(&config, &made));
        heap_.reset(made);
    }

    rh_heap *get() const noexcept { return heap_.get(); }

    template <class T>
    handle<T> insert(const T &value) {
        return insert_by(rh_alloc, value);
    }

    template <class T>
    handle<T> insert_pinned(const T &value) {
        return insert_by(rh_alloc_pinned, value);
    }

    template <class T>
    void free(handle<T> block) {
        check(rh_free(get(), block.bits()));
    }

    template <class T>
    T *pin(handle<T> block) {
        check(rh_pin(get(), block.bits(), nullptr));
        return block.get();
    }

    template <class T>
    T *pin_long(handle<T> block) {
        check(rh_pin_long(get(), block.bits(), nullptr));
        return block.get();
    }

    template <class T>
    void unpin(handle<T> block) {
        check(rh_unpin(get(), block.bits()));
    }

    rh_report defrag(rh_budget budget) {
        rh_report report;
        check(rh_defrag(get(), budget, &report));
        return report;
    }

    rh_report compact() {
        rh_report report;
        check(rh_compact(get(), &report));
        return report;
    }

    rh_stats stats() const {
        rh_stats figures;
        check(rh_get_stats(get(), &figures));
        return figures;
    }

private:
    struct destroy {
        void operator()(rh_heap *owned) const noexcept { rh_heap_destroy(owned); }
    };

    template <class T>
    handle<T> insert_by(decltype(rh_alloc) *allocate, const T &value) {
        // The value may lie in a block that the allocation moves.
        const T copy(value);
        rh_handle bits = 0;
        check(allocate(get(), sizeof(T), alignof(T), &bits));
        const handle<T> block(get(), bits);
        ::new (static_cast<void *>(block.get())) T(copy);
        return block;
    }

    std::unique_ptr<rh_heap, destroy> heap_;
};

} // namespace rh

#endif
