/* Each case is called twice: once with `first` set, and from another thread while that call is in
 * PAUSE. The comment on a case gives the name that its object must have in the report. */
#include <pthread.h>

#include "steps.h"

#define PAUSE(first) (first ? (step_post(0), step_wait(1)) : (void)0)

#define INTERRUPT(function, ...) (step_wait(0), function(__VA_ARGS__, 0), step_post(1))
