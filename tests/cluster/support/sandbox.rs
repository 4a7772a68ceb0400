//! A folder, ports and processes that never outlive the tests, even when those are killed.

use std::env;
use std::fs::{self, File, Permissions};
use std::io::{self, PipeWriter};
use std::net::{Ipv4Addr, UdpSocket};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use nix::sys::statvfs::statvfs;
use rand::Rng;

/// Leads the process group of all that runs in a sandbox. Its standard input closes when the sandbox is dropped or the
/// tests die. Its descriptor 1 is the reading end of a pipe that closes once the rest of the group has exited.
const JANITOR: &str = r#"
    trap '' TERM HUP
    sweep() { rm -rf "$0"; kill -s KILL 0; }
    cat >/dev/null
    kill -s TERM 0
    kill -s CONT 0
    { sleep 60; sweep; } &
    cat <&1 >/dev/null
    sweep
"#;

/// In memory if there is room, unless `TMPDIR` says where. No test cuts the real power, so none needs a disk.
static PARENT_FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
    const MEMORY: &str = "/dev/shm";
    const ROOM_BYTES: u128 = 3 << 30;
    let free_bytes = statvfs(MEMORY).map_or(0, |it| u128::from(it.blocks_available()) * u128::from(it.fragment_size()));
    if env::var_os("TMPDIR").is_none() && free_bytes >= ROOM_BYTES { MEMORY.into() } else { env::temp_dir() }
});

/// `BINARY` names another than the one just built, such as a copy that no later build will replace.
pub fn pgchorus() -> Command {
    Command::new(env::var_os("BINARY").unwrap_or_else(|| env!("CARGO_BIN_EXE_pgchorus").into()))
}

pub struct Sandbox {
    folder: PathBuf,
    janitor: Child,
    presence: Option<PipeWriter>,
}

impl Sandbox {
    pub fn new() -> Self {
        let folder = tempfile::Builder::new().prefix("pgchorus-test-").tempdir_in(&*PARENT_FOLDER).unwrap().keep();
        fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
        let (absence, presence) = io::pipe().unwrap();
        let mut janitor = Command::new("sh");
        janitor.args(["-c", JANITOR]).arg(&folder).process_group(0);
        let janitor = janitor.stdin(Stdio::piped()).stdout(absence).stderr(Stdio::null()).spawn().unwrap();
        Self { folder, janitor, presence: Some(presence) }
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.join(name)
    }

    /// Starts a process, whose output is appended to `log` in the sandbox.
    pub fn spawn(&self, command: &mut Command, log: impl AsRef<Path>) -> Child {
        let log = File::options().create(true).append(true).open(self.path(log)).unwrap();
        command.stdin(self.presence.as_ref().unwrap().try_clone().unwrap());
        command.stdout(log.try_clone().unwrap()).stderr(log);
        command.current_dir(&self.folder).process_group(self.janitor.id().cast_signed()).spawn().unwrap()
    }

    /// Runs a process to its end, for its exit code and its output.
    pub fn run(&self, command: &mut Command) -> (Option<i32>, String) {
        let log = tempfile::NamedTempFile::new_in(&self.folder).unwrap();
        let status = self.spawn(command, log.path()).wait().unwrap();
        (status.code(), self.read(log.path()))
    }

    #[track_caller]
    pub fn succeed(&self, command: &mut Command) -> String {
        let (code, output) = self.run(command);
        assert_eq!(code, Some(0), "{command:?}:\n{output}");
        output
    }

    pub fn read(&self, name: impl AsRef<Path>) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into_owned()
    }

    pub fn tail(&self, log: impl AsRef<Path>) -> String {
        let text = self.read(log);
        text.lines().skip(text.lines().count().saturating_sub(20)).collect::<Vec<_>>().join("\n")
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        self.presence = None;
        // Waiting closes the janitor's standard input first.
        self.janitor.wait().unwrap();
    }
}

/// A run of free TCP ports, below those that the demo and the kernel choose from. Holding the UDP port of the first
/// keeps other tests, in any process, away from it.
pub struct Ports {
    pub first: u16,
    _token: UdpSocket,
}

impl Ports {
    const RUN: u16 = 8;

    pub fn reserve() -> Self {
        super::eventually(|| Self::at(Self::any_first()))
    }

    /// Three runs, as far apart as `init --port` puts a node's ports.
    pub fn reserve_spaced() -> [Self; 3] {
        super::eventually(|| {
            let first = Self::any_first();
            io::Result::Ok([Self::at(first)?, Self::at(first + 1000)?, Self::at(first + 2000)?])
        })
    }

    fn any_first() -> u16 {
        10_000 + Self::RUN * rand::rng().random_range(0..600)
    }

    fn at(first: u16) -> io::Result<Self> {
        let token = UdpSocket::bind((Ipv4Addr::LOCALHOST, first))?;
        (first..first + Self::RUN).try_for_each(Self::check_free).map(|()| Self { first, _token: token })
    }

    /// Binds without listening, so that a copy of the socket in a child that is just being forked is in nobody's way.
    pub fn check_free(port: u16) -> io::Result<()> {
        let socket = tokio::net::TcpSocket::new_v4()?;
        socket.set_reuseaddr(true)?;
        socket.bind((Ipv4Addr::LOCALHOST, port).into())
    }
}
