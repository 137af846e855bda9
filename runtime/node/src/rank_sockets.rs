//! The node's ends of the sockets that its ranks call on.

use std::collections::HashMap;
use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::{BorrowedFd, OwnedFd};

use anyhow::{Context, Result};
use pagemesh_os::{Interest, Listener, Mailbox, NodeAnswer, Poller, RankRequest, Socket};
use pagemesh_protocol::{Rank, Thread};

use crate::token::Token;

pub(crate) struct RankSockets {
    pub name: String,
    listener: Listener,
    /// By key. A process has one socket for each of its concurrent calls, and one as its lifeline.
    sockets: HashMap<usize, Socket>,
    /// By the key of the socket that each stands in for.
    mailboxes: HashMap<usize, Mailbox>,
    next_key: usize,
    callers: HashMap<Thread, usize>,
    /// The kernel kills a rank when the socket that it joined on closes.
    lifelines: HashMap<Rank, usize>,
}

impl RankSockets {
    pub fn listen(poller: &Poller) -> Result<Self> {
        let name = format!("pagemesh-{:032x}", u128::from_le_bytes(pagemesh_net::random_bytes()?));
        let listener = Listener::bind(&name).context("cannot open a socket for the ranks")?;
        poller.add(&listener, Token::RankListener)?;
        Ok(Self {
            name,
            listener,
            sockets: HashMap::new(),
            mailboxes: HashMap::new(),
            next_key: 0,
            callers: HashMap::new(),
            lifelines: HashMap::new(),
        })
    }

    /// Returns whether a rank was waiting to connect.
    pub fn accept(&mut self, poller: &Poller) -> Result<bool> {
        let accepted = self.listener.accept();
        let accepted = accepted.context(
            "cannot accept another thread's or forked child's connection. Raise `ulimit -Hn`, or use fewer of them",
        )?;
        let Some(socket) = accepted else { return Ok(false) };
        poller.add(&socket, Token::RankSocket(self.next_key))?;
        self.sockets.insert(self.next_key, socket);
        self.next_key += 1;
        Ok(true)
    }

    /// Gives the socket a mailbox, and returns its file.
    pub fn create_mailbox(
        &mut self,
        key: usize,
        doorbell: OwnedFd,
        poller: &Poller,
    ) -> Result<File> {
        let (mailbox, file) = Mailbox::create(doorbell)?;
        poller.add(&mailbox, Token::RankSocket(key))?;
        poller.set_interest(&mailbox, Token::RankSocket(key), Interest::NewInput)?;
        self.mailboxes.insert(key, mailbox);
        Ok(file)
    }

    pub fn keys(&self) -> Vec<usize> {
        self.sockets.keys().copied().collect()
    }

    /// Takes a request, if one is waiting. A socket that is closed, or carries nonsense, is
    /// dropped.
    pub fn receive(&mut self, key: usize) -> Option<(RankRequest, Option<OwnedFd>)> {
        let received = match self.mailboxes.get_mut(&key).and_then(Mailbox::take_call) {
            Some(call) => call.map(|request| (request, None)),
            None => self.sockets.get_mut(&key)?.receive(),
        };
        if received.as_ref().is_err_and(|error| error.kind() != ErrorKind::WouldBlock) {
            self.close(key);
        }
        received.ok()
    }

    /// The caller waits for this one message, so there is room for it unless the caller has died.
    pub fn answer(&mut self, key: usize, answer: &NodeAnswer, file: Option<BorrowedFd>) {
        if self.mailboxes.get_mut(&key).is_some_and(|mailbox| mailbox.answer(answer)) {
            return;
        }
        if self.sockets.get_mut(&key).is_some_and(|socket| socket.send(answer, file).is_err()) {
            self.close(key);
        }
    }

    pub fn answer_later(&mut self, thread: Thread, key: usize) {
        self.callers.insert(thread, key);
    }

    pub fn answer_thread(&mut self, thread: Thread, answer: &NodeAnswer) {
        if let Some(key) = self.callers.remove(&thread) {
            self.answer(key, answer, None);
        }
    }

    pub fn keep_as_lifeline(&mut self, rank: Rank, key: usize) {
        self.lifelines.insert(rank, key);
    }

    pub fn cut_lifeline(&mut self, rank: Rank) {
        if let Some(key) = self.lifelines.remove(&rank) {
            self.close(key);
        }
    }

    pub fn close(&mut self, key: usize) {
        self.sockets.remove(&key);
        self.mailboxes.remove(&key);
    }
}
