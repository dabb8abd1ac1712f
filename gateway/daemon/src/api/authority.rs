//! Lets stock gRPC clients in on a Unix socket.
//!
//! Those built on gRPC's C core, Python's among them, send the socket's path with `%2F` for each
//! slash as the `:authority`, and the `h2` crate refuses a `%` there. The gateway has no use for
//! the field, so each `%` in it is overwritten. The length stays, and with it HPACK's tables.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

const PREFACE: u64 = 24;
const HEADERS: u8 = 1;
/// The longest frame that a client may send unasked (RFC 9113 4.2).
const MAX_FRAME: usize = 16_384;
/// The field's name as a literal, which is how the C core writes it (RFC 7541 6.2.1).
const NAME: &[u8] = b"\x0a:authority";

/// Copies a client's side of an HTTP/2 connection, mending it, until either end closes.
pub(super) async fn copy_mended(
    from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
) -> io::Result<()> {
    let mut from = tokio::io::BufReader::new(from);
    tokio::io::copy_buf(&mut (&mut from).take(PREFACE), &mut to).await?;
    loop {
        let mut header = [0; 9];
        from.read_exact(&mut header).await?;
        to.write_all(&header).await?;
        let length = u32::from_be_bytes([0, header[0], header[1], header[2]]);
        if header[3] == HEADERS && length as usize <= MAX_FRAME {
            let mut block = vec![0; length as usize];
            from.read_exact(&mut block).await?;
            if let Some(value) = authority(&mut block) {
                value.iter_mut().filter(|byte| **byte == b'%').for_each(|byte| *byte = b'-');
            }
            to.write_all(&block).await?;
        } else {
            tokio::io::copy_buf(&mut (&mut from).take(length.into()), &mut to).await?;
        }
    }
}

/// The field's value, unless it is Huffman-coded (RFC 7541 5.2).
fn authority(block: &mut [u8]) -> Option<&mut [u8]> {
    let start = block.windows(NAME.len()).position(|bytes| bytes == NAME)? + NAME.len();
    let (length, value) = match &mut block[start..] {
        [length @ ..0x7f, value @ ..] => (usize::from(*length), value),
        [0x7f, more @ ..0x80, value @ ..] => (0x7f + usize::from(*more), value),
        _ => return None,
    };
    value.get_mut(..length)
}
