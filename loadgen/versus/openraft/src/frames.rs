//! Connections: a byte that says what one is for, then frames with a 4-byte length.

use std::io;

use bytes::{Buf, BytesMut};
use futures_util::{FutureExt, Stream, StreamExt};
use serde::{Serialize, de::DeserializeOwned};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};

pub struct Reader(OwnedReadHalf, pub BytesMut);

impl Reader {
    pub fn whole(&self) -> Option<usize> {
        let n = u32::from_le_bytes(self.1.get(..4)?.try_into().unwrap()) as usize;
        (self.1.len() >= 4 + n).then_some(n)
    }
    pub async fn fill(&mut self) -> io::Result<usize> {
        loop {
            if let Some(n) = self.whole() {
                return Ok(n);
            }
            if self.1.capacity() - self.1.len() < 64 << 10 {
                self.1.reserve(1 << 20);
            }
            if self.0.read_buf(&mut self.1).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
    }
    pub async fn recv<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let n = self.fill().await?;
        let v = bincode::deserialize(&self.1[4..4 + n]).map_err(io::Error::other);
        self.1.advance(4 + n);
        v
    }
}

fn put<T: Serialize>(out: &mut Vec<u8>, v: &T) {
    let at = out.len();
    out.extend([0; 4]);
    bincode::serialize_into(&mut *out, v).unwrap();
    let n = (out.len() - at - 4) as u32;
    out[at..at + 4].copy_from_slice(&n.to_le_bytes());
}

pub async fn send<T: Serialize>(w: &mut OwnedWriteHalf, v: T) -> io::Result<()> {
    let mut out = vec![];
    put(&mut out, &v);
    w.write_all(&out).await
}

/// Writes a stream's items, with one system call for all that are ready together.
pub async fn pump<T: Serialize>(
    w: &mut OwnedWriteHalf,
    items: impl Stream<Item = T>,
    mut each: impl FnMut(),
) -> io::Result<()> {
    let mut items = std::pin::pin!(items.fuse());
    let mut out = vec![];
    while let Some(item) = items.next().await {
        out.clear();
        put(&mut out, &item);
        each();
        while out.len() < 256 << 10
            && let Some(Some(item)) = items.next().now_or_never()
        {
            put(&mut out, &item);
            each();
        }
        w.write_all(&out).await?;
    }
    Ok(())
}

pub fn split(s: TcpStream) -> io::Result<(Reader, OwnedWriteHalf)> {
    s.set_nodelay(true)?;
    let (r, w) = s.into_split();
    Ok((Reader(r, BytesMut::new()), w))
}

pub async fn dial(addr: &str, kind: u8) -> io::Result<(Reader, OwnedWriteHalf)> {
    let (r, mut w) = split(TcpStream::connect(addr).await?)?;
    w.write_u8(kind).await?;
    Ok((r, w))
}

/// A task that ends with its handle.
pub struct Abort<T>(pub tokio::task::JoinHandle<T>);

impl<T> Drop for Abort<T> {
    fn drop(&mut self) {
        self.0.abort()
    }
}
