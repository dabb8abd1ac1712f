//! Reads that survive the end of a child process.

use std::io;

/// Repeats `read` for as long as a signal cuts it short.
///
/// Linux never restarts a read on a socket with a time-out. Even the ignored SIGCHLD of another
/// thread's child can end one, if that thread has its signals blocked to start the next.
pub fn uninterrupted<T>(mut read: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match read() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            outcome => return outcome,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::ErrorKind::{Interrupted, WouldBlock};

    use super::*;

    #[test]
    fn an_interruption_is_passed_over_and_a_time_out_is_not() {
        let mut errors = [Interrupted, Interrupted, WouldBlock].into_iter();
        let outcome = uninterrupted(|| errors.next().map_or(Ok(()), |kind| Err(kind.into())));
        assert_eq!(outcome.unwrap_err().kind(), WouldBlock);
    }
}
