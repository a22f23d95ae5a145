// One lost update for each kind of C++ name.
#include <string>

#include "intrusion.h"

namespace bank {

long total;

struct Account {
    NOINLINE void pay(int) { UPDATE(total); }
    NOINLINE void operator()() const { UPDATE(total); }
    NOINLINE std::string label() {
        UPDATE(total);
        return {};
    }
    NOINLINE static auto job() {
        return []() NOINLINE { UPDATE(total); };
    }
    // Shares its name with an overload that the tests leave out.
    NOINLINE void pay(const char *) { total = 0; }
};

template <typename T> struct Box {
    template <typename U> NOINLINE void put(U) { UPDATE(total); }
};

namespace {
NOINLINE void audit() { UPDATE(total); }
} // namespace

} // namespace bank

int main() {
    bank::Account account;
    account.pay("");
    INTRUDE(bank::total, account.pay(1));
    INTRUDE(bank::total, account());
    INTRUDE(bank::total, account.label());
    INTRUDE(bank::total, bank::Box<int>().put('c'));
    INTRUDE(bank::total, bank::audit());
    INTRUDE(bank::total, account.job()());
}
