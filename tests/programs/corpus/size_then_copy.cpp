// A buffer's size is read, and it shrinks before that many bytes are copied.
// atomic: Buffer::append
#include <mutex>
#include <string>

#include "server.h"

class Buffer {
    std::recursive_mutex mutex;
    std::string text;

public:
    explicit Buffer(const char *text) : text(text) {}

    size_t size() {
        std::lock_guard<std::recursive_mutex> guard(mutex);
        return text.size();
    }

    std::string first(size_t count) {
        std::lock_guard<std::recursive_mutex> guard(mutex);
        CHECK(count <= text.size());
        return text.substr(0, count);
    }

    void clear() {
        std::lock_guard<std::recursive_mutex> guard(mutex);
        text.clear();
    }

    void append(Buffer &other);
};

void Buffer::append(Buffer &other) {
    std::lock_guard<std::recursive_mutex> guard(mutex);
#ifdef FIXED
    std::lock_guard<std::recursive_mutex> other_guard(other.mutex);
#endif
    size_t count = other.size();
    text += other.first(count);
}

static Buffer page("<html>"), fragment("<p>hello</p>");

static void render() { page.append(fragment); }
static void reset() { fragment.clear(); }

int main() { serve_all(render, reset, nullptr); }
