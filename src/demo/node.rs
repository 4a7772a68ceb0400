//! The names, paths and ports of one of the demo's nodes.

use std::fs;
use std::path::{Path, PathBuf};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::error::{Error, cannot};
use super::folder::SECRET_FILE;
use super::ports::InnerPorts;
use crate::config::Protocol;

const STATE_DIR: &str = "state";
/// What the shortest limit on a socket's path leaves beside the name of the socket itself.
const SOCKET_FOLDER_BYTES: usize = 88;

#[derive(Clone)]
pub struct Node {
    pub name: String,
    pub folder: PathBuf,
    pub client_port: u16,
    pub inner_ports: InnerPorts,
}

impl Node {
    pub fn all(demo_folder: &Path, inner_ports: &[InnerPorts], first_client_port: u16) -> Vec<Self> {
        let node = |(index, (&inner_ports, client_port))| {
            let name = format!("n{}", index + 1);
            Self { folder: demo_folder.join(&name), name, client_port, inner_ports }
        };
        inner_ports.iter().zip(first_client_port..=u16::MAX).enumerate().map(node).collect()
    }

    pub fn url(&self) -> String {
        url(self.client_port)
    }

    pub fn backend_url(&self) -> String {
        url(self.inner_ports.backend)
    }

    /// The socket is quicker than the port, but its path can be too long to use.
    fn socket_url(&self) -> Option<String> {
        let folder = self.pgdata().into_os_string().into_string().ok().filter(|it| it.len() <= SOCKET_FOLDER_BYTES)?;
        let host = utf8_percent_encode(&folder, NON_ALPHANUMERIC);
        Some(format!("postgresql://postgres@{host}:{}/postgres", self.inner_ports.backend))
    }

    pub fn config(&self) -> PathBuf {
        self.folder.join("pgchorus.toml")
    }

    pub fn state_dir(&self) -> PathBuf {
        self.folder.join(STATE_DIR)
    }

    pub fn pgdata(&self) -> PathBuf {
        self.folder.join("pgdata")
    }

    pub fn write_config(&self, members: &[Self], protocol: Protocol) -> Result<(), Error> {
        let Self { name, client_port, inner_ports: InnerPorts { peer, .. }, .. } = self;
        let backend_url = self.socket_url().unwrap_or_else(|| self.backend_url());
        let member = |node: &Self| format!("{} = \"127.0.0.1:{}\"\n", node.name, node.inner_ports.peer);
        let members: String = members.iter().map(member).collect();
        let text = format!(
            r#"# `pgchorus demo` writes this file anew each time that it starts.
name = "{name}"
listen = "127.0.0.1:{client_port}"
peer_listen = "127.0.0.1:{peer}"
state_dir = "{STATE_DIR}"
secret_file = "../{SECRET_FILE}"
postgres = "{backend_url}"
protocol = "{protocol}"

[members]
{members}"#
        );
        fs::write(self.config(), text).map_err(cannot("write", &self.config()))
    }
}

fn url(port: u16) -> String {
    format!("postgresql://postgres@127.0.0.1:{port}/postgres")
}
