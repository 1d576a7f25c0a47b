//! Counts each thread's calls to the allocator, so that every test shows a worker to make none.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local! {
    static CALLS: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: all is left to the system's allocator, and the count needs no memory of its own.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        CALLS.set(CALLS.get() + 1);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        CALLS.set(CALLS.get() + 1);
        // SAFETY: likewise.
        unsafe { System.dealloc(memory, layout) }
    }
}

/// Runs `work`, which must neither allocate nor free.
pub fn without_allocating<T>(work: impl FnOnce() -> T) -> T {
    let (before, result) = (CALLS.get(), work());
    assert_eq!(CALLS.get(), before, "the packet path used the allocator");
    result
}
