// Locks and waits that are built on futexes inside shared libraries.
#include <absl/synchronization/mutex.h>
#include <glib.h>

#include <QMutex>
#include <QReadWriteLock>
#include <QWaitCondition>

#include "twins.h"

GMutex glib;
GCond glib_condition;
GRWLock glib_readers;
LOCK_TWINS(glib_mutex, g_mutex_lock(&glib), g_mutex_unlock(&glib))
LOCK_TWINS(glib_trylock, while (!g_mutex_trylock(&glib)) usleep(10), g_mutex_unlock(&glib))
WAIT_TWINS(glib_wait, g_mutex_lock(&glib), g_mutex_unlock(&glib), g_cond_wait(&glib_condition, &glib), g_cond_broadcast(&glib_condition))
READER_TWINS(glib_reader, g_rw_lock_reader_lock(&glib_readers), g_rw_lock_reader_unlock(&glib_readers))
void write_glib() { g_rw_lock_writer_lock(&glib_readers); g_rw_lock_writer_unlock(&glib_readers); }

absl::Mutex abseil;
absl::CondVar abseil_condition;
LOCK_TWINS(abseil_mutex, abseil.Lock(), abseil.Unlock())
READER_TWINS(abseil_reader, abseil.ReaderLock(), abseil.ReaderUnlock())
WAIT_TWINS(abseil_wait, abseil.Lock(), abseil.Unlock(), abseil_condition.Wait(&abseil), abseil_condition.SignalAll())

QMutex qt;
QWaitCondition qt_condition;
QReadWriteLock qt_readers;
LOCK_TWINS(qt_mutex, qt.lock(), qt.unlock())
WAIT_TWINS(qt_wait, qt.lock(), qt.unlock(), qt_condition.wait(&qt), qt_condition.wakeAll())
READER_TWINS(qt_reader, qt_readers.lockForRead(), qt_readers.unlock())
void write_qt() { qt_readers.lockForWrite(); qt_readers.unlock(); }

void take_qt_locker() { QMutexLocker locker(&qt); }
NOINLINE void correct_qt_locker() { QMutexLocker locker(&qt); gap(); }
NOINLINE void buggy_qt_locker() { take_qt_locker(); gap(); take_qt_locker(); }

#ifndef TRACED
// This one has its fast path inlined.
QBasicMutex basic;
LOCK_TWINS(qt_basic, basic.lock(), basic.unlock())
#endif

int main(int argc, char **argv) {
    CHOOSE(argc, argv);
    TWINS(glib_mutex, take_glib_mutex);
    TWINS(glib_trylock, take_glib_trylock);
    TWINS(glib_wait, give_glib_wait);
    RUN_READER_TWINS(glib_reader, write_glib);
    TWINS(abseil_mutex, take_abseil_mutex);
    RUN_READER_TWINS(abseil_reader, take_abseil_mutex);
    TWINS(abseil_wait, give_abseil_wait);
    TWINS(qt_mutex, take_qt_mutex);
    TWINS(qt_wait, give_qt_wait);
    RUN_READER_TWINS(qt_reader, write_qt);
    TWINS(qt_locker, take_qt_locker);
#ifndef TRACED
    TWINS(qt_basic, take_qt_basic);
#endif
}
