//! Stopped clusters that nobody has used. Starting a copy of one takes an eighth of the work of founding a cluster.

use std::net::{Ipv4Addr, UdpSocket};
use std::process::Command;
use std::sync::Mutex;

use serde_json::Value;

use super::Sandbox;

/// Never dropped: each sandbox cleans up after the process has exited.
static IDLE: Mutex<Vec<Idle>> = Mutex::new(Vec::new());

struct Idle {
    template: Template,
    /// They keep other demos off its ports.
    _tokens: Vec<UdpSocket>,
}

struct Template {
    protocol: String,
    sandbox: Sandbox,
}

/// A cluster keeps its inner ports for life, so a template has one copy at a time. This must outlive that copy.
pub struct Loan(Option<Template>);

impl Loan {
    /// Puts a copy into `sandbox`, if a template is free.
    pub fn take(protocol: &str, sandbox: &Sandbox) -> Option<Self> {
        let idle = IDLE.lock().unwrap().extract_if(.., |idle| idle.template.protocol == protocol).next()?;
        let Idle { template, _tokens } = idle;
        drop(_tokens);
        copy_demo(&template.sandbox, sandbox);
        Some(Self(Some(template)))
    }

    /// Makes a template of the demo that has been stopped in `original`.
    pub fn of(protocol: &str, original: &Sandbox) -> Self {
        let sandbox = Sandbox::new();
        copy_demo(original, &sandbox);
        Self(Some(Template { protocol: protocol.into(), sandbox }))
    }
}

fn copy_demo(from: &Sandbox, to: &Sandbox) {
    to.succeed(Command::new("cp").arg("-Rp").arg(from.path("demo")).arg("demo"));
}

impl Drop for Loan {
    fn drop(&mut self) {
        let Some(template) = self.0.take() else { return };
        let layout: Value = serde_json::from_str(&template.sandbox.read("demo/layout.json")).unwrap();
        let ports = layout["nodes"].as_array().unwrap().iter().flat_map(|node| [&node["backend"], &node["peer"]]);
        let reserve = |port: &Value| UdpSocket::bind((Ipv4Addr::LOCALHOST, port.as_u64()?.try_into().ok()?)).ok();
        if let Some(_tokens) = ports.map(reserve).collect() {
            IDLE.lock().unwrap().push(Idle { template, _tokens });
        }
    }
}
