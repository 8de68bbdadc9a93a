// Arrays cut from one buffer that XLA owns, so that a sweep never touches the heap.
#pragma once

#include <cstddef>
#include <cstdint>

#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(start, size)
#define ASAN_UNPOISON_MEMORY_REGION(start, size)
#endif

namespace inhmm {

class Workspace {
 public:
  // With no buffer it only measures.
  explicit Workspace(void* buffer = nullptr) : buffer_(static_cast<char*>(buffer)) {}
  Workspace(const Workspace&) = delete;
  ~Workspace() {
    if (buffer_) {
      ASAN_UNPOISON_MEMORY_REGION(buffer_, used_);
    }
  }

  // The values are not initialised. A gap follows them, in which AddressSanitizer sees an overrun.
  template <class Value>
  Value* take(size_t count) {
    const size_t address = reinterpret_cast<uintptr_t>(buffer_) + used_;
    const size_t start = used_ + (kAlignment - address % kAlignment) % kAlignment;
    used_ = start + count * sizeof(Value) + kAlignment;
    if (!buffer_) return nullptr;
    ASAN_POISON_MEMORY_REGION(buffer_ + used_ - kAlignment, kAlignment);
    return reinterpret_cast<Value*>(buffer_ + start);
  }

  // Enough for all that has been taken, however a buffer is aligned.
  size_t bytes() const { return used_ + kAlignment; }

 private:
  static constexpr size_t kAlignment = 64;
  char* buffer_;
  size_t used_ = 0;
};

}  // namespace inhmm
