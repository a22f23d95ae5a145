/* Nearly every C file includes this, directly or not, before it uses a builtin. `-include` would
 * reach more, but it disables precompiled headers and adds C to whatever else is preprocessed. */
#include_next <stddef.h>
#include <atomsan_builtins.h>
