//! The tuple space's peer: a Redis server with one replica, in memory only, on loopback.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::packages::{install, succeeds};
use crate::product::Product;

pub struct Redis {
    servers: Vec<Child>,
    port: u16,
}

pub struct RedisClient(BufReader<TcpStream>);

fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

impl Redis {
    pub fn start(product: &Product) -> Result<Self> {
        let is_there = succeeds(Command::new("redis-server").arg("--version"));
        ensure!(is_there || install(&["redis-server"]), "install Redis, and run this again");
        let mut redis = Self { servers: Vec::new(), port: free_port()? };
        let replica = format!("--replicaof 127.0.0.1 {}", redis.port);
        for (port, role) in [(redis.port, ""), (free_port()?, &replica)] {
            let flags = format!(
                "--port {port} --bind 127.0.0.1 --appendonly no --repl-diskless-sync-delay 0 {role}"
            );
            let mut server = Command::new("redis-server");
            server.args(flags.split_whitespace()).args(["--save", ""]);
            server.current_dir(product.scratch("")).stdout(Stdio::null());
            redis.servers.push(server.spawn().context("cannot run redis-server")?);
        }
        let start = Instant::now();
        while redis.connect().and_then(|mut client| client.push_and_pop("ready")).is_err() {
            ensure!(start.elapsed().as_secs() < 30, "Redis has not got its replica");
            std::thread::sleep(Duration::from_millis(100));
        }
        redis.connect()?.call("DEL queue")?;
        Ok(redis)
    }

    pub fn connect(&self) -> Result<RedisClient> {
        let stream = TcpStream::connect(("127.0.0.1", self.port))?;
        stream.set_nodelay(true)?;
        Ok(RedisClient(BufReader::new(stream)))
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.servers.iter_mut().for_each(|server| _ = server.kill().and_then(|()| server.wait()));
    }
}

impl RedisClient {
    fn line(&mut self) -> Result<String> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        Ok(line.trim_end().to_owned())
    }

    /// Runs a command, and waits for the replica to have it. The `WAIT` goes in the same write, so
    /// that the two cost one round trip.
    fn call(&mut self, command: &str) -> Result<String> {
        self.0.get_mut().write_all(format!("{command}\r\nWAIT 1 1000\r\n").as_bytes())?;
        let first = self.line()?;
        let reply = if first.starts_with('$') && first != "$-1" { self.line()? } else { first };
        ensure!(self.line()? == ":1", "the replica has not confirmed");
        Ok(reply)
    }

    pub fn push_and_pop(&mut self, payload: &str) -> Result<()> {
        self.call(&format!("LPUSH queue \"{payload}\""))?;
        ensure!(self.call("RPOP queue")? == payload, "a wrong element was popped");
        Ok(())
    }
}
