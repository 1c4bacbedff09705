//! Where asfvm keeps what it can fetch or make again.

use std::env;
use std::path::{self, PathBuf};

#[derive(Debug, thiserror::Error)]
#[error("there is no cache directory, as neither XDG_CACHE_HOME nor HOME is set")]
pub struct Missing;

/// asfvm's directory in the user's cache.
pub fn directory() -> Result<PathBuf, Missing> {
    let chosen = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let base = chosen.or_else(|| path::absolute(env::home_dir()?.join(".cache")).ok());
    Ok(base.ok_or(Missing)?.join("asfvm"))
}
