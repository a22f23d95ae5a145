// `measure` reads twice, and another thread edits in between, in the way that the argument picks.
#include <algorithm>
#include <string>
#include <thread>

#include "steps.h"

std::string name = "seven!!", unrelated = name;
char bytes[40], spare[40];

NOINLINE size_t measure() {
    size_t before = name.size() + bytes[9];
    step_post(0);
    step_wait(1);
    return before + name.size() + bytes[9];
}

int main(int, char **argv) {
    std::thread editor([way = argv[1][0]] {
        step_wait(0);
        if (way == 'c') name.clear();
        if (way == 'a') name.append("!");
        if (way == 'f') std::fill_n(bytes, 40, 'x');
        if (way == 'm') std::copy_n(spare, 40, bytes);
        if (way == 'u') unrelated = name + "and more than fits inside";
        step_post(1);
    });
    bool empty = measure() == 0;
    editor.join();
    return empty;
}
