//! A pinned region of its own, behind callbacks in the shape of `malloc`.

use core::alloc::Layout;
use core::ffi::c_void;
use core::mem::MaybeUninit;
use core::ptr;
use std::boxed::Box;

use super::call::{call, create, output};
use super::error::{Failure, rh_error};
use super::stats::rh_region_stats;
use crate::fixed::PinnedRegion;

/// Memory for a library that takes allocation callbacks. Its blocks have no handles and never move. They are
/// aligned to 16. Threads can share it.
pub struct rh_region(PinnedRegion<'static>);

#[unsafe(no_mangle)]
pub extern "C" fn rh_region_new(
    capacity: usize,
    region: Option<&mut MaybeUninit<*mut rh_region>>,
) -> rh_error {
    create(region, "region", || {
        Ok(rh_region(PinnedRegion::new(capacity)?))
    })
}

/// Frees the region with all of its blocks. Null does nothing.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_region_destroy(region: *mut rh_region) {
    // SAFETY: it came from `create`, and the caller is done with it.
    drop((!region.is_null()).then(|| unsafe { Box::from_raw(region) }));
}

/// Runs a call that asks for `size` bytes, or for none, and keeps the message if it is refused.
///
/// # Safety
/// `region` is null, or is a live `rh_region`.
unsafe fn serve(
    region: *mut c_void,
    size: Option<usize>,
    work: impl FnOnce(&PinnedRegion<'_>) -> *mut c_void,
) -> *mut c_void {
    let mut block = ptr::null_mut();
    call(|| {
        // SAFETY: the caller's promise.
        let region = unsafe { region.cast::<rh_region>().as_ref() };
        let rh_region(region) = region.ok_or(Failure::Null("region"))?;
        block = work(region);
        match size
            .filter(|_| block.is_null())
            .map(|size| Layout::from_size_align(size, 16))
        {
            None => Ok(()),
            Some(Ok(layout)) => Err(region.stats().refusal(layout).into()),
            Some(Err(_)) => Err(Failure::Argument("the size is more than any region holds")),
        }
    });
    block
}

/// `region` is an `rh_region`, as the context of a callback. The result is null if the call fails.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_region_malloc(region: *mut c_void, size: usize) -> *mut c_void {
    // SAFETY: the invariants of this module.
    unsafe { serve(region, Some(size), |it| it.malloc(size)) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_region_calloc(
    region: *mut c_void,
    count: usize,
    size: usize,
) -> *mut c_void {
    // SAFETY: the invariants of this module.
    unsafe {
        serve(region, Some(count.saturating_mul(size)), |it| {
            it.calloc(count, size)
        })
    }
}

/// `block` is null, or a live block of the region. A size of 0 frees it, and a failure leaves it as it was.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_region_realloc(
    region: *mut c_void,
    block: *mut c_void,
    size: usize,
) -> *mut c_void {
    // SAFETY: the invariants of this module, and the header asks that of the block.
    unsafe {
        serve(region, (size > 0).then_some(size), |it| {
            it.realloc(block, size)
        })
    }
}

/// `block` is null, or a live block of the region.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_region_free(region: *mut c_void, block: *mut c_void) {
    // SAFETY: the caller's promises are the same.
    unsafe { rh_region_realloc(region, block, 0) };
}

#[unsafe(no_mangle)]
pub extern "C" fn rh_region_get_stats(
    region: Option<&rh_region>,
    stats: Option<&mut MaybeUninit<rh_region_stats>>,
) -> rh_error {
    call(|| {
        let rh_region(region) = region.ok_or(Failure::Null("region"))?;
        *output(stats, "stats")? = region.stats().into();
        Ok(())
    })
}
