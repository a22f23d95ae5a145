// A library that does its atomic operations more calls deep than a stack has room for.
#include <atomic>

#line 1 "/usr/include/deep.h"
namespace deep {

template <int depth = 14> NOINLINE long size(std::atomic<long> &count) {
    if constexpr (depth == 0) return count.load();
    else return size<depth - 1>(count);
}

template <int depth = 14> NOINLINE void resize(std::atomic<long> &count, long to) {
    if constexpr (depth == 0) count.store(to);
    else resize<depth - 1>(count, to);
}

}
