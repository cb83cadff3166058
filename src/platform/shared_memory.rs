//! A value that processes share, by each mapping the same file.

use super::DiskFile;
use crate::{Error, Result};
use memmap2::{MmapOptions, MmapRaw};
use std::{marker::PhantomData, ops::Deref};

/// A type that can live in shared memory.
///
/// # Safety
///
/// It must consist of atomic integers alone, so that any bytes are a valid value, and another process may
/// change them at any time.
pub(crate) unsafe trait Shareable {}

pub(crate) struct SharedMemory<T>(MmapRaw, PhantomData<T>);

impl<T: Shareable> SharedMemory<T> {
    /// A file that is too short is extended with zeros.
    pub fn map(file: &DiskFile) -> Result<Self> {
        if file.len()? < size_of::<T>() as u64 {
            file.allocate(0..size_of::<T>() as u64)?;
        }
        let map = MmapOptions::new().len(size_of::<T>()).map_raw(&file.file);
        Ok(Self(map.map_err(|cause| Error::io("map", &file.path, &cause))?, PhantomData))
    }
}

impl<T: Shareable> Deref for SharedMemory<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the map is page-aligned, as long as a `T`, and lives as long as `self`.
        unsafe { &*self.0.as_ptr().cast() }
    }
}
