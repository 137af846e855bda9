//! The secret that makes a node a member of its job.

use anyhow::{Result, anyhow};
use aws_lc_rs::hmac;
use aws_lc_rs::rand::{SecureRandom, SystemRandom};
use serde::{Deserialize, Serialize};

/// A job's or a store's secret. It travels over private sockets, ssh's input, or in a file that
/// only its owner can read; never in arguments or the environment, which other users and the ranks
/// can see.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Secret([u8; 32]);

impl Secret {
    pub fn generate() -> Result<Self> {
        random_bytes().map(Self)
    }

    pub fn from_key(key: &[u8]) -> Self {
        Self::from_digest(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, key).as_ref())
    }

    pub fn to_hex(&self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }

    pub fn from_hex(text: &str) -> Option<Self> {
        let byte = |pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok();
        text.as_bytes().chunks(2).map(byte).collect::<Option<Vec<_>>>()?.try_into().ok().map(Self)
    }

    fn from_digest(digest: &[u8]) -> Self {
        Self(digest.try_into().expect("SHA-256 gives 32 bytes"))
    }

    /// Each epoch has its own secret, so a node that has missed the end of one cannot connect to
    /// the nodes of a later one.
    pub fn for_epoch(&self, run: u64, epoch: u64) -> Self {
        Self::from_digest(self.derive(&format!("run {run} epoch {epoch}")).as_ref())
    }

    /// A key for one purpose, which tells nothing of the keys for others.
    pub fn derive(&self, purpose: &str) -> hmac::Tag {
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.0), purpose.as_bytes())
    }
}

pub fn random_bytes<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    SystemRandom::new()
        .fill(&mut bytes)
        .map_err(|_| anyhow!("the system gives no random numbers"))?;
    Ok(bytes)
}

pub fn random_number() -> Result<u64> {
    random_bytes().map(u64::from_le_bytes)
}
