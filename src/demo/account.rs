//! The user that PostgreSQL runs as: the caller, unless that is root, whom PostgreSQL refuses.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use nix::unistd::{Uid, User};

use super::error::{Error, cannot};

pub enum Account {
    Caller,
    Borrowed(User),
}

impl Account {
    pub fn for_servers() -> Result<Self, Error> {
        if !Uid::effective().is_root() {
            return Ok(Self::Caller);
        }
        let user = ["postgres", "nobody"].into_iter().find_map(|name| User::from_name(name).ok().flatten());
        user.map(Self::Borrowed).ok_or(Error::NoAccount)
    }

    /// The command gets a process group of its own, so that Ctrl-C reaches the demo alone, which stops things in order.
    pub fn command(&self, program: &Path) -> Command {
        let mut command = Command::new(program);
        command.current_dir("/").stdin(Stdio::null()).process_group(0);
        if let Self::Borrowed(user) = self {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        command
    }

    pub fn take_ownership(&self, path: &Path) -> Result<(), Error> {
        let Self::Borrowed(user) = self else { return Ok(()) };
        std::os::unix::fs::chown(path, Some(user.uid.as_raw()), Some(user.gid.as_raw())).map_err(cannot("chown", path))
    }

    /// Checks as much of the absolute `path` as exists. Asking as that user takes access lists into account.
    pub fn check_reaches(&self, path: &Path) -> Result<(), Error> {
        let Self::Borrowed(user) = self else { return Ok(()) };
        let folder = path.ancestors().find(|folder| folder.is_dir()).unwrap_or(path);
        let shell = Path::new("/bin/sh");
        let mut test = self.command(shell);
        if test.args(["-c", "test -x \"$0\""]).arg(folder).status().map_err(cannot("run", shell))?.success() {
            return Ok(());
        }
        Err(Error::Unreachable { user: user.name.clone(), folder: folder.to_owned() })
    }
}
