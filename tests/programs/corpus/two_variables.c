// The two ends of a window move one at a time, and a reader sees it inside out.
// atomic: slide_window
#include "server.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
int window_start = 0, window_end = 10;

void slide_window(int start, int end) {
    pthread_mutex_lock(&lock);
    window_start = start;
    UNLESS_FIXED(pthread_mutex_unlock(&lock));
    UNLESS_FIXED(pthread_mutex_lock(&lock));
    window_end = end;
    pthread_mutex_unlock(&lock);
}

int window_width(void) {
    pthread_mutex_lock(&lock);
    int width = window_end - window_start;
    pthread_mutex_unlock(&lock);
    return width;
}

static void acknowledge(void) { slide_window(20, 30); }
static void transmit(void) { CHECK(window_width() == 10); }

int main(void) { serve_all(acknowledge, transmit, NULL); }
