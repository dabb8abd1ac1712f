//! The storage for groups, bearers and keys, indexed by small integers.

/// Asks the host for huge pages for an address range (start, length) that has not been touched yet.
pub type HugePageAdvice = fn(*const u8, usize);

/// A vector whose places are reused. Unlike a slab it has no vacancy tag, which a packet would
/// pay a cache miss to read: a freed place keeps its inert value, and no key leads to it.
///
/// A value should be an odd number of cache lines long. Otherwise the same field of every value
/// competes for a few of each cache's sets.
#[derive(Debug)]
pub(crate) struct Arena<T> {
    values: Vec<T>,
    free: Vec<u32>,
    pub(crate) advice: Option<HugePageAdvice>,
}

impl<T> Default for Arena<T> {
    fn default() -> Self {
        Self { values: Vec::new(), free: Vec::new(), advice: None }
    }
}

impl<T> Arena<T> {
    /// Makes room for `count` values in all. Unused room is never touched, and so costs no memory.
    pub(crate) fn reserve(&mut self, count: usize) {
        if count > self.values.capacity() {
            // To grow in place would copy the unused room too.
            let mut larger = Vec::<T>::with_capacity(count.next_power_of_two());
            self.advice.inspect(|advise| {
                advise(larger.as_ptr().cast(), larger.capacity() * size_of::<T>())
            });
            larger.append(&mut self.values);
            self.values = larger;
            self.free.reserve(self.values.capacity() - self.free.len());
        }
    }

    /// Stores the value that `make` gives for its key, and returns the key. Allocates if there is no room.
    pub(crate) fn insert(&mut self, make: impl FnOnce(u32) -> T) -> u32 {
        let key = self.free.pop().unwrap_or(self.values.len() as u32);
        self.reserve(key as usize + 1);
        match self.values.get_mut(key as usize) {
            Some(place) => *place = make(key),
            None => self.values.push(make(key)),
        }
        key
    }

    /// Frees a place, and returns its value so that the caller can clean it up.
    pub(crate) fn free(&mut self, key: u32) -> Option<&mut T> {
        self.free.push(key);
        self.get_mut(key)
    }

    #[inline]
    pub(crate) fn get(&self, key: u32) -> Option<&T> {
        self.values.get(key as usize)
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, key: u32) -> Option<&mut T> {
        self.values.get_mut(key as usize)
    }
}
