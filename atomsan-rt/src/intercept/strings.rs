//! `memcpy` and its kin, which compilers call instead of instrumenting each byte.

use core::ffi::{c_char, c_int};

use super::Pointer;
use crate::arch::Caller;
use crate::plain::access;
use crate::thread::Thread;

type Text = *const c_char;

/// Runs `note` only if its accesses would be checked: the runtime calls these functions too.
#[inline(always)]
fn when_checking(note: impl FnOnce()) {
    if Thread::current().is_some_and(|thread| thread.hazard().is_idle()) {
        note();
    }
}

fn read<T>(start: *const T, len: usize, caller: Caller<'_>) {
    access::<false>(start as u64, len as u64, caller);
}

fn write<T>(start: *const T, len: usize, caller: Caller<'_>) {
    access::<true>(start as u64, len as u64, caller);
}

#[inline(always)]
fn copy<T, U>(to: *const T, from: *const U, len: usize, caller: Caller<'_>) {
    read(from, len, caller);
    write(to, len, caller);
}

/// The size of so many wide characters.
fn wide(len: usize) -> usize {
    len.saturating_mul(size_of::<libc::wchar_t>())
}

/// The length of `text` up to `limit`, without its terminator.
fn length(text: Text, limit: usize) -> usize {
    let next = real!(strnlen, fn(Text, usize) -> usize);
    // SAFETY: the program passes this string to a function that reads as far.
    unsafe { next(text, limit) }
}

/// How many bytes of `text` are read by going through at most `limit`.
fn extent(text: Text, limit: usize) -> usize {
    limit.min(length(text, limit) + 1)
}

fn compare_texts(a: Text, b: Text, limit: usize, caller: Caller<'_>) {
    // SAFETY: the comparison itself reads each byte up to the first difference or terminator.
    let decides =
        |index: &usize| unsafe { *a.add(*index) != *b.add(*index) || *a.add(*index) == 0 };
    let len = (0..limit).find(decides).map_or(limit, |last| last + 1);
    read(a, len, caller);
    read(b, len, caller);
}

fn append(to: Text, from: Text, limit: usize, caller: Caller<'_>) {
    let end = length(to, NO_LIMIT);
    read(to, end + 1, caller);
    read(from, extent(from, limit), caller);
    write(to.wrapping_add(end), length(from, limit) + 1, caller);
}

fn copy_padded(to: Text, from: Text, len: usize, caller: Caller<'_>) {
    read(from, extent(from, len), caller);
    write(to, len, caller);
}

/// A search reads up to what it finds.
fn searched<T>(
    start: *const T,
    found: Pointer,
    whole: impl FnOnce() -> usize,
    caller: Caller<'_>,
) -> Pointer {
    when_checking(|| {
        read(
            start,
            if found.is_null() {
                whole()
            } else {
                found.addr() - start.addr() + 1
            },
            caller,
        )
    });
    found
}

const NO_LIMIT: usize = isize::MAX as usize;

/// Notes the accesses, then makes the call.
macro_rules! before {
    ($(fn [$($name:ident),+] $arguments:tt -> $result:ty = |$caller:ident| $note:expr;)+) => {
        intercept! {$(
            fn [$($name),+] $arguments -> $result = |real, $caller| {
                when_checking(|| $note);
                real()
            };
        )+}
    };
}

before! {
    fn [memcpy, memmove, mempcpy](to: Pointer, from: Pointer, len: usize) -> Pointer = |caller| copy(to, from, len, caller);
    fn [__memcpy_chk, __memmove_chk, __mempcpy_chk](to: Pointer, from: Pointer, len: usize, room: usize) -> Pointer
        = |caller| copy(to, from, len, caller);
    fn [bcopy](from: Pointer, to: Pointer, len: usize) -> () = |caller| copy(to, from, len, caller);
    fn [memset](to: Pointer, byte: c_int, len: usize) -> Pointer = |caller| write(to, len, caller);
    fn [__memset_chk](to: Pointer, byte: c_int, len: usize, room: usize) -> Pointer = |caller| write(to, len, caller);
    fn [bzero, explicit_bzero](to: Pointer, len: usize) -> () = |caller| write(to, len, caller);
    fn [__explicit_bzero_chk](to: Pointer, len: usize, room: usize) -> () = |caller| write(to, len, caller);
    fn [wmemcpy, wmemmove](to: Pointer, from: Pointer, len: usize) -> Pointer = |caller| copy(to, from, wide(len), caller);
    fn [__wmemcpy_chk, __wmemmove_chk](to: Pointer, from: Pointer, len: usize, room: usize) -> Pointer
        = |caller| copy(to, from, wide(len), caller);
    fn [wmemset](to: Pointer, value: c_int, len: usize) -> Pointer = |caller| write(to, wide(len), caller);
    fn [__wmemset_chk](to: Pointer, value: c_int, len: usize, room: usize) -> Pointer = |caller| write(to, wide(len), caller);
    fn [memcmp, bcmp](a: Pointer, b: Pointer, len: usize) -> c_int = |caller| {
        read(a, len, caller);
        read(b, len, caller);
    };

    fn [strlen, strdup](text: Text) -> usize = |caller| read(text, extent(text, NO_LIMIT), caller);
    fn [strnlen, strndup](text: Text, limit: usize) -> usize = |caller| read(text, extent(text, limit), caller);
    fn [strrchr](text: Text, byte: c_int) -> Pointer = |caller| read(text, extent(text, NO_LIMIT), caller);
    fn [strcmp](a: Text, b: Text) -> c_int = |caller| compare_texts(a, b, NO_LIMIT, caller);
    fn [strncmp](a: Text, b: Text, limit: usize) -> c_int = |caller| compare_texts(a, b, limit, caller);
    fn [strcpy, stpcpy](to: Text, from: Text) -> Pointer = |caller| copy(to, from, extent(from, NO_LIMIT), caller);
    fn [__strcpy_chk, __stpcpy_chk](to: Text, from: Text, room: usize) -> Pointer
        = |caller| copy(to, from, extent(from, NO_LIMIT), caller);
    fn [strncpy, stpncpy](to: Text, from: Text, len: usize) -> Pointer = |caller| copy_padded(to, from, len, caller);
    fn [__strncpy_chk, __stpncpy_chk](to: Text, from: Text, len: usize, room: usize) -> Pointer = |caller| copy_padded(to, from, len, caller);
    fn [strcat](to: Text, from: Text) -> Pointer = |caller| append(to, from, NO_LIMIT, caller);
    fn [__strcat_chk](to: Text, from: Text, room: usize) -> Pointer = |caller| append(to, from, NO_LIMIT, caller);
    fn [strncat](to: Text, from: Text, limit: usize) -> Pointer = |caller| append(to, from, limit, caller);
    fn [__strncat_chk](to: Text, from: Text, limit: usize, room: usize) -> Pointer = |caller| append(to, from, limit, caller);
}

intercept! {
    fn [memchr](start: Pointer, byte: c_int, len: usize) -> Pointer = |real, caller| searched(start, real(), || len, caller);
    fn [strchr](text: Text, byte: c_int) -> Pointer = |real, caller| searched(text, real(), || extent(text, NO_LIMIT), caller);
}

// What clang calls for the copies and fills that it generates.
export!("__tsan_memcpy" => memcpy, caller after 3);
export!("__tsan_memmove" => memmove, caller after 3);
export!("__tsan_memset" => memset, caller after 3);
