//! The memory of one Lua state, which can be saved and restored as plain bytes.
//!
//! Lua hashes the low 32 bits of addresses. The arena starts where those are zero, and keeps its
//! allocator's records inside itself, so an object has the same hash in every process.

use std::ffi::c_void;
use std::{io, ptr, slice};

use super::meter::{Stop, Ticks, charge, stop};
use crate::MEMORY_LIMIT;

const ALIGNMENT: usize = 1 << 32;
/// Pages beyond this go back to the system after a run.
const KEPT_BYTES: usize = 2 << 20;
const CLASSES: usize = 96;

/// The start of the arena. Its numbers are offsets, and zero ends a list.
#[repr(C, align(16))]
struct Header {
    used: u32,
    free: [u32; CLASSES],
}

pub(super) struct Arena(*mut u8);

/// The used part of an arena. It holds addresses, so it fits no other arena.
pub(crate) struct Image(Box<[u8]>);

impl Image {
    pub(crate) fn size(&self) -> usize {
        self.0.len()
    }
}

impl Arena {
    pub(super) fn new() -> io::Result<Self> {
        let reserved = ALIGNMENT + MEMORY_LIMIT;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: the mapping is new, and every later call stays within it.
        unsafe {
            let start = libc::mmap(ptr::null_mut(), reserved, libc::PROT_NONE, flags, -1, 0);
            if start == libc::MAP_FAILED {
                return Err(io::Error::last_os_error());
            }
            let before = start.addr().next_multiple_of(ALIGNMENT) - start.addr();
            let base = start.add(before);
            if before > 0 {
                libc::munmap(start, before);
            }
            libc::munmap(base.add(MEMORY_LIMIT), ALIGNMENT - before);
            let arena = Self(base.cast());
            if libc::mprotect(base, MEMORY_LIMIT, libc::PROT_READ | libc::PROT_WRITE) != 0 {
                return Err(io::Error::last_os_error());
            }
            (*base.cast::<Header>()).used = size_of::<Header>() as u32;
            Ok(arena)
        }
    }

    pub(super) fn base(&self) -> *mut c_void {
        self.0.cast()
    }

    fn used(&self) -> usize {
        // SAFETY: the arena starts with a header.
        unsafe { (*self.0.cast::<Header>()).used as usize }
    }

    pub(super) fn save(&self) -> Image {
        // SAFETY: the used bytes are mapped, and no script is running.
        Image(unsafe { slice::from_raw_parts(self.0, self.used()) }.into())
    }

    pub(super) fn restore(&mut self, image: &Image) {
        self.release();
        // SAFETY: an image is no larger than an arena, and lies outside it.
        unsafe { ptr::copy_nonoverlapping(image.0.as_ptr(), self.0, image.size()) }
    }

    /// Gives back the pages of a large state, which is of no use afterwards.
    pub(super) fn release(&mut self) {
        if self.used() > KEPT_BYTES {
            // SAFETY: the range is within the mapping, and nothing borrows from it.
            unsafe {
                libc::madvise(
                    self.base().add(KEPT_BYTES),
                    MEMORY_LIMIT - KEPT_BYTES,
                    libc::MADV_DONTNEED,
                );
                (*self.0.cast::<Header>()).used = KEPT_BYTES as u32;
            }
        }
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and its only owner.
        unsafe { libc::munmap(self.base(), MEMORY_LIMIT) };
    }
}

/// The start of the arena that holds `object`.
pub(super) fn base_of(object: *mut c_void) -> *mut c_void {
    object.map_addr(|address| address & !(ALIGNMENT - 1))
}

/// The free list and block size for a request: steps of 8 bytes to 128, then four to a doubling.
fn class_of(size: usize) -> (usize, usize) {
    if size <= 128 {
        let steps = size.div_ceil(8);
        return (steps, steps * 8);
    }
    let shift = (size - 1).ilog2() as usize - 2;
    let steps = ((size - 1) >> shift) + 1;
    (4 * (shift - 2) + steps, steps << shift)
}

/// Lua's allocation function. It never fails: it ends the script instead.
///
/// # Safety
///
/// `base` is an arena's, under a meter, and `old` is null or a block of `old_size` bytes from it.
pub(super) unsafe extern "C" fn reallocate(
    base: *mut c_void,
    old: *mut c_void,
    old_size: usize,
    size: usize,
) -> *mut c_void {
    if size > MEMORY_LIMIT {
        stop(Stop::Memory);
    }
    let header = base.cast::<Header>();
    let (class, block_size) = class_of(size);
    let (old_class, _) = class_of(old_size);
    if class == old_class {
        return old;
    }
    let mut new = ptr::null_mut();
    // SAFETY: every offset in the header is within the arena. A free block has at least 8 aligned
    // bytes, and starts with the offset of the next.
    unsafe {
        if size > 0 {
            let mut offset = (*header).free[class] as usize;
            if offset != 0 {
                (*header).free[class] = *base.add(offset).cast::<u32>();
            } else {
                offset = (*header).used as usize;
                if offset + block_size > MEMORY_LIMIT {
                    stop(Stop::Memory);
                }
                (*header).used += block_size as u32;
            }
            charge(Ticks(32 + size / 2));
            new = base.add(offset);
        }
        if !old.is_null() {
            if size > 0 {
                ptr::copy_nonoverlapping(old.cast::<u8>(), new.cast(), old_size.min(size));
            }
            *old.cast::<u32>() = (*header).free[old_class];
            (*header).free[old_class] = old.addr() as u32;
        }
    }
    new
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_class_has_one_block_size_that_holds_its_requests() {
        let mut sizes = [None; CLASSES];
        for size in (1..70_000)
            .chain((70_000..MEMORY_LIMIT).step_by(4093))
            .chain([MEMORY_LIMIT])
        {
            let (class, block) = class_of(size);
            assert!(block >= size && block % 8 == 0);
            assert_eq!(*sizes[class].get_or_insert(block), block);
        }
    }
}
