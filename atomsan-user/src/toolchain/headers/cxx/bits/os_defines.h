/* Every header of libstdc++ includes this first, by way of bits/c++config.h. */
#include_next <bits/os_defines.h>
#ifndef __clang__
#include <atomsan_builtins.h>
#endif

/* Compiles the members of std::string into the program, as C++20 and _GLIBCXX_ASSERTIONS do. The
 * old copy-on-write string stays prebuilt, since copies of one conflict on its reference count. */
#if _GLIBCXX_USE_CXX11_ABI && _GLIBCXX_EXTERN_TEMPLATE > 0
#undef _GLIBCXX_EXTERN_TEMPLATE
#define _GLIBCXX_EXTERN_TEMPLATE -1
#endif
