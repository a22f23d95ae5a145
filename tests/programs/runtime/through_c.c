/* Compiled as C, so an exception crosses it without running any cleanup. */
int calls;

void call_through_c(void (*function)(void)) {
    calls++;
    function();
    calls++;
}
