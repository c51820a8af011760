//! An exchange over a transport of your own: here, messages with a length in front, on TCP.
//! It needs no gRPC and no async runtime.
//!
//! `cargo run -p rocksync-examples --bin own-transport`

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use rocksync::protocol::{Access, Connection, Error, MAX_MESSAGE_LEN, Replica, Responder};
use rocksync::{Config, Db, Handle, Policy, rocksdb};

/// Neither side may wait for ever: the server holds a view meanwhile.
const PATIENCE: Duration = Duration::from_secs(60);

struct Framed(TcpStream);

impl Framed {
    fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self(stream))
    }

    fn send(&mut self, message: &[u8]) -> io::Result<()> {
        let len = (message.len() as u32).to_le_bytes();
        self.0.write_all(&[&len, message].concat())
    }

    fn receive(&mut self) -> io::Result<Vec<u8>> {
        let mut len = [0; 4];
        self.0.read_exact(&mut len)?;
        let len = u32::from_le_bytes(len) as usize;
        if len > MAX_MESSAGE_LEN {
            return Err(io::Error::other("the message is over the protocol's limit"));
        }
        let mut message = vec![0; len];
        self.0.read_exact(&mut message)?;
        Ok(message)
    }
}

/// The server's half: one responder for each connection. Dropping it releases its view.
fn answer(stream: TcpStream, store: Handle) -> io::Result<()> {
    let mut framed = Framed::new(stream)?;
    let mut responder = Responder::new(store, Access::ReadOnly);
    loop {
        match responder.respond(&framed.receive()?) {
            Ok(response) => framed.send(&response)?,
            Err(error) => return framed.send(&error.to_response()),
        }
    }
}

/// The client's half: a replica that opens a connection for each exchange.
struct Peer(SocketAddr);

impl Replica for Peer {
    fn connect(&self) -> Result<Box<dyn Connection + '_>, Error> {
        let framed = TcpStream::connect_timeout(&self.0, PATIENCE).and_then(Framed::new);
        Ok(Box::new(framed.map_err(unreachable)?))
    }
}

impl Connection for Framed {
    fn call(&mut self, request: Vec<u8>) -> Result<Vec<u8>, Error> {
        self.send(&request).map_err(unreachable)?;
        self.receive().map_err(unreachable)
    }
}

fn unreachable(error: io::Error) -> Error {
    Error::Unreachable(error.to_string())
}

fn main() -> anyhow::Result<()> {
    let dir = tempfile::tempdir()?;
    let open = |name| {
        let rocks = rocksdb::DB::open_default(dir.path().join(name))?;
        anyhow::Ok(Db::attach(rocks, Config::default())?)
    };
    let (theirs, ours) = (open("theirs")?, open("ours")?);
    for id in 0..1000 {
        theirs.put(format!("user:{id}"), "active")?;
        if id % 100 != 0 {
            ours.put(format!("user:{id}"), "active")?;
        }
    }

    let listener = TcpListener::bind("127.0.0.1:0")?;
    let (peer, store) = (Peer(listener.local_addr()?), theirs.handle().clone());
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            // It ends with an error when the client hangs up.
            let _ = answer(stream, store.clone());
        }
    });

    let report = ours.repair_from(&peer, Policy::Mirror)?;
    println!(
        "{} rows copied in {} bytes",
        report.written, report.diff.bytes
    );
    println!("{} rows differ now", ours.diff(&peer, drop)?.differences());
    if let Err(error) = ours.repair_from(&peer, Policy::LastWriterWins) {
        println!("two-way repair is refused: {error}");
    }
    Ok(())
}
