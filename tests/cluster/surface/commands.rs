//! Subcommands, flags, environment variables, exit codes and configuration keys, each by use.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde::Deserialize;

use crate::support::Cluster;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Use {
    run: String,
    #[serde(default)]
    env: BTreeMap<String, String>,
    exit: i32,
    says: String,
}

/// Puts the files that the list names into the sandbox.
pub fn write_files(cluster: &Cluster) {
    let mut config: toml::Table = toml::from_str(&cluster.sandbox.read("demo/n1/pgchorus.toml")).unwrap();
    config["state_dir"] = "demo/n1/state".into();
    config["secret_file"] = "demo/pgchorus.secret".into();
    let write = |name: &str, text: &str| write_privately(cluster, name, text);
    write("pgpass", "*:*:*:postgres:unused\n");
    write("node.toml", &config.to_string());
    for (name, key, value) in [("bare.toml", "postgres", ""), ("secretless.toml", "secret_file", "missing.secret")] {
        let mut variant = config.clone();
        variant[key] = value.into();
        write(name, &variant.to_string());
    }
    write("pg_service.conf", &fill(cluster, "[node]\nhost=127.0.0.1\nport={port}\nuser=postgres\n"));
    let options = "req -x509 -nodes -subj /CN=n1 -addext subjectAltName=DNS:localhost -out server.crt -keyout server.key \
                   -newkey ec -pkeyopt ec_paramgen_curve:P-256";
    cluster.sandbox.succeed(Command::new("openssl").args(options.split(' ')));
}

pub fn assert_accepted(cluster: &Cluster, command_lines: &[String]) {
    for line in command_lines {
        let (code, output) = cluster.sandbox.run(&mut command(cluster, line));
        assert!(code == Some(2) && output.contains("missing.toml: cannot be read"), "{line}: {code:?} {output}");
    }
}

pub fn assert_uses(cluster: &Cluster, uses: &[Use]) {
    for wanted in uses {
        let env = wanted.env.iter().map(|(name, value)| (name, fill(cluster, value)));
        let (code, output) = cluster.sandbox.run(command(cluster, &wanted.run).envs(env));
        let is_right = code == Some(wanted.exit) && output.contains(&fill(cluster, &wanted.says));
        assert!(is_right, "{wanted:?}: {code:?} {output}");
    }
}

pub fn assert_configs(cluster: &Cluster, configs: &[toml::Table]) {
    let check = |config: &toml::Table| {
        write_privately(cluster, "listed.toml", &fill(cluster, &config.to_string()));
        cluster.sandbox.run(&mut command(cluster, "check --config listed.toml"))
    };
    for config in configs {
        let (code, output) = check(config);
        assert_eq!(code, Some(0), "{config}\n{output}");
        // A key that is merely tolerated would pass so far.
        for key in config.keys() {
            let mut spoilt = config.clone();
            spoilt[key] = 0.5.into();
            let (code, output) = check(&spoilt);
            assert!(code == Some(2) && output.contains(key), "{key} = 0.5: {code:?} {output}");
        }
    }
}

/// A file with a password in it is refused if others can read it.
fn write_privately(cluster: &Cluster, name: &str, text: &str) {
    fs::write(cluster.sandbox.path(name), text).unwrap();
    fs::set_permissions(cluster.sandbox.path(name), Permissions::from_mode(0o600)).unwrap();
}

fn command(cluster: &Cluster, line: &str) -> Command {
    let mut command = cluster.node(1).release.command();
    command.args(line.split(' ')).env_clear();
    command
}

fn fill(cluster: &Cluster, template: &str) -> String {
    let node = cluster.node(1);
    template
        .replace("{port}", &node.backend_port().to_string())
        .replace("{release}", node.release.number())
        .replace("{secret}", cluster.sandbox.read("demo/pgchorus.secret").trim())
}
